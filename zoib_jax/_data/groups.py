"""Grouping factors and their random effects."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError, warn
from zoib_jax._data.design import Design
from zoib_jax._data.formulas import Names, quoted
from zoib_jax._families.base import Family, Parameter

SD_SCALE = 2.5  # of the half-t prior, for standardised predictors
_FEW_GROUPS = 8
_JOINT = ("", "")


def random_terms(
    names: Names, family: Family, groups: Sequence[str]
) -> dict[str, dict[str, SimpleFormula]]:
    """By parameter and factor.

    Those of the main formula give `mu` all their terms, a bound's regression their intercepts, and
    a spread nothing. A parameter's own formula stands as written.
    """
    right_side = names.split(family.formula)[1]
    if right_side is None:
        right_side = " + ".join(["1", *(f"(1 | {quoted(name)})" for name in groups)])
    main, intercept = names.varying(right_side), names.parse("1")
    following = [p.name for p in family.parameters if p.formula is None and not _is_spread(p)]
    location = "mu" if "mu" in (p.name for p in family.parameters) else family.parameters[0].name
    found = {p.name: names.varying(p.formula) for p in family.parameters if p.formula is not None}
    found |= {
        name: main if name == location else dict.fromkeys(main, intercept) for name in following
    }
    return {p.name: found[p.name] for p in family.parameters if found.get(p.name)}


def _is_spread(parameter: Parameter) -> bool:
    return parameter.name == "phi" or parameter.unit == "log_scale"


def is_constant_within(values: pd.Series, groups: pd.Series, sizes: Sequence[int]) -> bool:
    """Within each of the stacked data sets of these sizes."""
    keys = [np.repeat(np.arange(len(sizes)), sizes), pd.factorize(groups)[0]]
    return bool(pd.Series(pd.factorize(values)[0]).groupby(keys).nunique().max() == 1)


def check_factor(column: pd.Series) -> None:
    name, sizes = column.name, column.value_counts()
    sizes = sizes[sizes > 0]
    limits.enforce(
        f"groups in {name!r}", len(sizes), limits.GROUPS, "Use inference='bootstrap' with cluster=."
    )
    if len(sizes) == 1:
        raise InputError(
            f"{name!r} has only one group, so nothing varies between groups. Leave it out."
        )
    if sizes.max() == 1:
        raise InputError(
            f"Every group of {name!r} has one row, so groups cannot be told from rows. Leave it "
            f"out, "
            "or name the column that rows share."
        )
    if len(sizes) < _FEW_GROUPS:
        warn(
            f"{name!r} has only {len(sizes)} groups, so their SD rests largely on its prior, and "
            "intervals may be far off. If the treatment varies within them, use it as a "
            "categorical covariate instead."
        )


class Varying(NamedTuple):
    """The random effects of one regression on one factor."""

    role: str
    parameter: str
    design: Design
    to_user_units: np.ndarray


class Factor:
    """Its effects are numbered so that those of a cohort, which are correlated, are adjacent."""

    def __init__(self, column: pd.Series, terms: Sequence[Varying], correlated: bool) -> None:
        self.column = str(column.name)
        self._values = self.levels = pd.Index(np.asarray(pd.factorize(column, sort=True)[1]))
        self.codes = self.codes_of(column)
        if self.levels.dtype == float and (self.levels % 1 == 0).all():
            self.levels = self.levels.astype(np.int64)
        # With slopes on two paths, their covariance is part of the indirect effect.
        sloped = [term[:2] for term in terms if len(term.design.columns) > 1]
        linked = sloped if len({role for role, _ in sloped}) > 1 else []
        self.cohort = {t[:2]: _JOINT if correlated or t[:2] in linked else t[:2] for t in terms}
        self.terms = sorted(terms, key=lambda term: self.cohort[term[:2]] != _JOINT)
        ends = list(itertools.accumulate((len(t.design.columns) for t in self.terms), initial=0))
        self.places = {
            t[:2]: slice(*pair)
            for t, pair in zip(self.terms, itertools.pairwise(ends), strict=True)
        }
        self.effects = [
            (t.role, t.parameter, name) for t in self.terms for name in t.design.columns
        ]
        self.has_slopes = bool(sloped)
        if (joint := sum(self.cohort[e[:2]] == _JOINT for e in self.effects)) > 1:
            limits.enforce(
                "correlated random effects",
                joint,
                limits.CORRELATED_EFFECTS,
                "Drop random slopes, or give bounds no random effects (alpha='~ a + m').",
            )
        limits.enforce("random effects", len(self.effects), limits.RANDOM_EFFECTS, "Drop some.")

    def codes_of(self, column: pd.Series) -> np.ndarray:
        return self._values.get_indexer(
            np.asarray(column).astype(self._values.to_numpy().dtype)
        ).astype(np.int32)

    @property
    def joint(self) -> list[tuple[str, str]]:
        """The regressions that must be sampled together."""
        return [key for key, cohort in self.cohort.items() if cohort == _JOINT]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        cohorts = [self.cohort[effect[:2]] for effect in self.effects]
        return [(i, j) for i, own in enumerate(cohorts) for j in range(i) if cohorts[j] == own]

    @property
    def keys(self) -> Iterator[tuple[str, str, str]]:
        """Of its SDs and then its correlations, as rows of the coefficients."""
        yield from (
            (role, name, f"sd({term} | {self.column})") for role, name, term in self.effects
        )
        for later, earlier in ((self.effects[i], self.effects[j]) for i, j in self._pairs):
            other = earlier[2] if earlier[:2] == later[:2] else " ".join(earlier)
            yield *later[:2], f"cor({other}, {later[2]} | {self.column})"

    @property
    def to_user_units(self) -> np.ndarray:
        matrix = np.zeros((len(self.effects),) * 2)
        for term in self.terms:
            matrix[self.places[term[:2]], self.places[term[:2]]] = term.to_user_units
        return matrix

    def spreads(self, root: np.ndarray) -> np.ndarray:
        """The values[..., key] in the user's units, from roots of the standardised covariance."""
        own = np.einsum("ij,...jk->...ik", self.to_user_units, root)
        sd = np.linalg.norm(own, axis=-1)
        unit, (i, j) = (
            own / np.where(sd > 0, sd, 1)[..., None],
            np.array(self._pairs, int).reshape(-1, 2).T,
        )
        return np.concatenate([sd, (unit[..., i, :] * unit[..., j, :]).sum(axis=-1)], axis=-1)

    def root(self, spreads: np.ndarray) -> np.ndarray:
        """The inverse of `spreads`, for one set of values."""
        sd, correlation = spreads[: len(self.effects)], np.eye(len(self.effects))
        for (i, j), value in zip(self._pairs, spreads[len(sd) :], strict=True):
            correlation[i, j] = correlation[j, i] = value
        values, vectors = np.linalg.eigh(correlation)
        if sd.min() < 0 or values[0] < -1e-9:
            raise InputError(
                f"The SDs and correlations of {self.column!r} make no covariance matrix. Give SDs "
                f"of "
                "0 or more, and weaker correlations."
            )
        return np.linalg.solve(self.to_user_units, sd[:, None] * vectors * np.sqrt(values.clip(0)))
