"""Grouping factors and their random effects."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError, warn
from zoib_jax._data.columns import identifier
from zoib_jax._data.design import Design

SD_SCALE = 2.5  # of the half-t prior, for standardised predictors
FEW_GROUPS = 8

Cohort = tuple[str, str, int]
"""Effects that are correlated with each other: their model, parameter and first column."""

_JOINT: Cohort = ("", "", 0)  # spans regressions


def combinations_of(columns: pd.DataFrame) -> pd.Categorical:
    """A label for each row's combination of values, such as "3:B"."""
    texts = [
        column.astype(object).map(identifier).str.replace(r"[:\\]", r"\\\g<0>", regex=True)
        for _, column in columns.items()
    ]
    labels = [":".join(parts) for parts in zip(*texts, strict=True)]
    return pd.Categorical(labels, list(dict.fromkeys(labels)))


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
    if len(sizes) < FEW_GROUPS:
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
    cohorts: Sequence[Sequence[int]]  # the design's columns, in sets that are correlated
    on_path: np.ndarray  # for each column: whether its slope is a step of an indirect path

    @property
    def has_slopes(self) -> bool:
        return not self.design.intercepts.all()


def _linked(terms: Sequence[Varying], correlated: bool) -> dict[tuple[str, str], Sequence[int]]:
    """For some regressions, the one cohort that is correlated with those of the others.

    With slopes on two paths, their covariance is part of the indirect effect.
    """
    sloped = [term for term in terms if term.has_slopes]
    linked = {}
    if len({term.role for term in sloped}) > 1:
        for term in sloped:
            slopes = [own for own in term.cohorts if not term.design.intercepts[own].all()]
            linked[term[:2]] = max(slopes, key=lambda own: term.on_path[own].sum())
    if correlated:
        linked |= {term[:2]: term.cohorts[0] for term in terms}
    return linked


class Factor:
    """A grouping column, and the random effects of all regressions on it."""

    def __init__(self, column: pd.Series, terms: Sequence[Varying], correlated: bool) -> None:
        self.column = str(column.name)
        self._values = self.levels = pd.Index(np.asarray(pd.factorize(column, sort=True)[1]))
        self.codes = self.codes_of(column)
        if self.levels.dtype == float and (self.levels % 1 == 0).all():
            self.levels = self.levels.astype(np.int64)
        linked = _linked(terms, correlated)
        self.terms = sorted(terms, key=lambda term: term[:2] not in linked)
        self.cohorts: list[Cohort] = []  # of each effect
        for term in self.terms:
            firsts = {column: own[0] for own in term.cohorts for column in own}
            self.cohorts += [
                _JOINT if k in linked.get(term[:2], ()) else (term.role, term.parameter, firsts[k])
                for k in sorted(firsts)
            ]
        ends = list(itertools.accumulate((len(t.design.columns) for t in self.terms), initial=0))
        self.places = {
            t[:2]: slice(*pair)
            for t, pair in zip(self.terms, itertools.pairwise(ends), strict=True)
        }
        self.effects = [
            (t.role, t.parameter, name) for t in self.terms for name in t.design.columns
        ]
        self.has_slopes = any(term.has_slopes for term in terms)
        if (joint := self.cohorts.count(_JOINT)) > 1:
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
        return [key for key, place in self.places.items() if _JOINT in self.cohorts[place]]

    @property
    def unlinked_slopes(self) -> list[str]:
        """Slopes on indirect paths whose covariance with other models' slopes is taken as 0."""
        if len({term.role for term in self.terms if term.on_path.any()}) < 2:
            return []
        on_path = np.concatenate([term.on_path for term in self.terms])
        return [self.effects[k][2] for k in np.flatnonzero(on_path) if self.cohorts[k] != _JOINT]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        cohorts = self.cohorts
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
