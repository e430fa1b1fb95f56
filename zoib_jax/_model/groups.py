"""Grouping factors and their random effects."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from zoib_jax._base import limits
from zoib_jax._base.calls import Code, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, sentence
from zoib_jax._data.columns import identifier
from zoib_jax._model.priors import Key
from zoib_jax._model.terms import Random

FEW_GROUPS = 8

Cohort = Key | None
"""A set of correlated effects, named by its first one. None is the set that spans regressions."""


def combinations_of(columns: pd.DataFrame) -> pd.Categorical:
    """A label for each row's combination of values, such as "3:B"."""
    texts = [
        column.astype(object).map(identifier).str.replace(r"[:\\]", r"\\\g<0>", regex=True)
        for _, column in columns.items()
    ]
    labels = [":".join(parts) for parts in zip(*texts, strict=True)]
    return pd.Categorical(labels, list(dict.fromkeys(labels)))


def first_rows(groups: Any) -> np.ndarray:
    """For each row, the position of the first row of its group."""
    codes = pd.factorize(groups)[0]
    return np.unique(codes, return_index=True)[1][codes]


def check_factor(column: pd.Series) -> None:
    name = column.name
    sizes = column.value_counts()
    sizes = sizes[sizes > 0]
    remedy = sentence("Resample them with {cluster} instead.", cluster=keyword("cluster"))
    limits.enforce(f"groups in {name!r}", len(sizes), limits.GROUPS, remedy)
    if len(sizes) == 1:
        raise InputError(
            f"{name!r} has only one group, so nothing varies between groups. Leave it out."
        )
    if sizes.max() == 1:
        raise InputError(
            f"Every group of {name!r} has one row, so groups cannot be told from rows. Leave it "
            "out, or name the column that rows share."
        )
    if len(sizes) < FEW_GROUPS:
        finding = sentence(
            "{name} has only {count} groups, so their SD rests largely on its prior, and intervals "
            "may be far off.",
            name=Quoted(name),
            count=len(sizes),
        )
        advice = "If the treatment varies within them, use it as a categorical covariate instead."
        warn("few_groups", finding, advice)


def _linked(terms: Sequence[Random], correlated: bool) -> dict[Random, Sequence[int]]:
    """For some terms, the one cohort that is correlated with those of other regressions.

    With slopes on two paths, their covariance is part of the indirect effect.
    """
    sloped = [term for term in terms if term.has_slopes]
    linked: dict[Random, Sequence[int]] = {}
    if len({term.model for term in sloped}) > 1:
        for term in sloped:
            slopes = [cohort for cohort in term.cohorts if not term.design.intercepts[cohort].all()]
            linked[term] = max(slopes, key=lambda cohort: term.on_path[cohort].sum())
    if correlated:
        linked |= {term: term.cohorts[0] for term in terms}
    return linked


class Factor:
    """A grouping column, and the random effects of all regressions on it."""

    def __init__(
        self, column: pd.Series, groups: pd.Index, terms: Sequence[Random], correlated: bool
    ) -> None:
        self.column = str(column.name)
        self._values = self.levels = groups
        self.codes = self.codes_of(column)
        if self.levels.dtype == float and (self.levels % 1 == 0).all():
            self.levels = self.levels.astype(np.int64)
        linked = _linked(terms, correlated)
        self.effects: list[Key] = []  # the effects that each group has
        self.cohorts: list[Cohort] = []  # of each effect
        self.places: dict[Random, slice] = {}  # of each term's effects
        for term in sorted(terms, key=lambda term: term not in linked):
            keys = [Key(term.model, term.parameter, name) for name in term.design.columns]
            firsts = {column: keys[cohort[0]] for cohort in term.cohorts for column in cohort}
            self.places[term] = slice(len(self.effects), len(self.effects) + len(keys))
            self.effects += keys
            spanning = linked.get(term, ())
            self.cohorts += [None if k in spanning else firsts[k] for k in range(len(keys))]
        self.has_slopes = any(term.has_slopes for term in terms)
        example = Code("alpha='~ a + m'", "--outcome-parameter 'alpha ~ a + m'")
        remedy = sentence("Drop random slopes, or give bounds no random effects ({x}).", x=example)
        joint = self.cohorts.count(None)
        limits.enforce("correlated random effects", joint, limits.CORRELATED_EFFECTS, remedy)
        limits.enforce("random effects", len(self.effects), limits.RANDOM_EFFECTS, "Drop some.")

    def codes_of(self, column: pd.Series) -> np.ndarray:
        values = np.asarray(column).astype(self._values.to_numpy().dtype)
        return self._values.get_indexer(values).astype(np.int32)

    @property
    def joint(self) -> list[Random]:
        """The terms whose effects are correlated across regressions."""
        return [term for term, place in self.places.items() if None in self.cohorts[place]]

    @property
    def unlinked_slopes(self) -> list[str]:
        """Slopes on indirect paths whose covariance with other models' slopes is taken as 0."""
        if len({term.model for term in self.places if term.on_path.any()}) < 2:
            return []
        on_path = np.concatenate([term.on_path for term in self.places])
        return [self.effects[k].term for k in np.flatnonzero(on_path) if self.cohorts[k]]

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        """The effects that are correlated, with the later of each pair first."""
        cohorts = self.cohorts
        return [(i, j) for i in range(len(cohorts)) for j in range(i) if cohorts[i] == cohorts[j]]

    @property
    def keys(self) -> Iterator[Key]:
        """The names of its SDs and then its correlations, as rows of the coefficients."""
        yield from (key._replace(term=f"sd({key.term} | {self.column})") for key in self.effects)
        for later, earlier in ((self.effects[i], self.effects[j]) for i, j in self._pairs):
            is_near = earlier._replace(term=later.term) == later  # in the same regression
            other = earlier.term if is_near else " ".join(earlier)
            yield later._replace(term=f"cor({other}, {later.term} | {self.column})")

    @property
    def to_user_units(self) -> np.ndarray:
        """The matrix that converts all effects of one group."""
        return linalg.block_diag(*(term.to_user_units for term in self.places))

    def spreads(self, root: np.ndarray) -> np.ndarray:
        """SDs and correlations[..., key] in the user's units, from any R with covariance R·Rᵀ."""
        converted = np.einsum("ij,...jk->...ik", self.to_user_units, root)
        sd = np.linalg.norm(converted, axis=-1)
        unit = converted / np.where(sd > 0, sd, 1)[..., None]
        i, j = np.array(self._pairs, int).reshape(-1, 2).T
        return np.concatenate([sd, (unit[..., i, :] * unit[..., j, :]).sum(axis=-1)], axis=-1)

    def cholesky(self, spreads: np.ndarray) -> np.ndarray:
        """The inverse of `spreads`, for one set of values."""
        sd = spreads[: len(self.effects)]
        correlation = np.eye(len(self.effects))
        for (i, j), value in zip(self._pairs, spreads[len(sd) :], strict=True):
            correlation[i, j] = correlation[j, i] = value
        values, vectors = np.linalg.eigh(correlation)
        if sd.min() < 0 or values[0] < -1e-9:
            raise InputError(
                f"The SDs and correlations of {self.column!r} make no covariance matrix. Give SDs "
                "of 0 or more, and weaker correlations."
            )
        return np.linalg.solve(self.to_user_units, sd[:, None] * vectors * np.sqrt(values.clip(0)))
