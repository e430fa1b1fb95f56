"""Read a survey's main weights and its replicate weights, and check that they go together."""

import fnmatch

import numpy as np
import pandas as pd
from scipy import sparse

from zoib_jax._base import limits
from zoib_jax._base.calls import Change, keyword
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._base.wording import examples, number
from zoib_jax._data import columns
from zoib_jax._inference.replication import ReplicateWeights
from zoib_jax._model.specification import Specification

_PLAUSIBLE_TOTALS = (0.05, 5)  # of one replicate, over that of the main weights
_BY_CHANCE = 3  # standard errors, by which the replicates' mean may stray from a row's weight
_ROUNDING = 0.05  # and the share of it that is allowed besides, for rounded or raked weights
_PLAUSIBLE_VARIANCES = (0.6, 1.5)  # of a row's multiplier, which every method makes about 1
_MOVED = 0.15  # a deviation beyond this is the method's own, and not that of raking
_RANK = 0.02  # of the largest eigenvalue
_CHUNK = 65_536  # rows


def read_weights(table: pd.DataFrame, name: str, needed: np.ndarray) -> np.ndarray:
    """A column of weights. Only the `needed` rows must have one; the gaps of others become 0."""
    column = columns.tidy(table[name])
    if columns.is_categorical(column):
        raise InputError(
            f"The weights in {name!r} must be numbers, not {examples(column.dropna().unique())}. "
            "Correct them."
        )
    weights = column.to_numpy()
    if (absent := np.isnan(weights) & needed).any():
        raise InputError(
            f"The weights in {name!r} are missing in {absent.sum():,} rows, such as "
            f"{examples(table.index[absent][:3])}. If those rows are no part of the sample that "
            "the weights are for, give them a weight of 0, or leave them out of ",
            keyword("subpopulation"),
            ".",
        )
    if (negative := (weights < 0) & needed).any():
        raise InputError(
            f"The weights in {name!r} must not be negative, but {negative.sum():,} are, such as "
            f"{examples(np.unique(weights[negative])[:3])}. Correct them, or set them to 0 to "
            "leave those rows out."
        )
    return np.where(weights > 0, weights, 0.0)


def replicate_columns(table: pd.DataFrame, spec: Specification) -> list[str]:
    """Their names. One with a * stands for all that match it, apart from the main weights."""
    names: list[str] = []
    for name in spec.replicate_weights:
        matches = fnmatch.filter(table.columns, name) if "*" in name else []
        names += [match for match in matches if match != spec.weights] or [name]
    columns.require_columns(table, names)
    stated = keyword("replicate_weights")
    if twice := [name for name in names if name == spec.weights or names.count(name) > 1]:
        template = "{name} is given twice as weights. In {stated}, list each replicate once."
        raise InputError(sentence(template, name=Quoted(twice[0]), stated=stated))
    if len(names) == 1:
        raise InputError(stated, f" names just {names[0]!r}. List the columns of all replicates.")
    remedy = "Use a part of them, with the scale to match."
    limits.enforce("replicate weights", len(names), limits.REPLICATES, remedy)
    return names


def read_replicates(
    table: pd.DataFrame, spec: Specification, main: np.ndarray, inside: np.ndarray
) -> ReplicateWeights:
    """For the rows `inside` the subpopulation that have a `main` weight above 0."""
    names = replicate_columns(table, spec)
    members = inside & (main > 0)
    deviations = np.empty((len(names), members.sum()), np.float32)
    for replicate, name in zip(deviations, names, strict=True):
        weights = read_weights(table, name, members)
        if (stray := inside & (main == 0) & (weights > 0)).any():
            rows = f"{stray.sum():,} rows with a main weight of 0"
            raise _mismatch(spec, f"{name!r} is above 0 in {rows}")
        total = weights.sum() / main.sum()
        if not _PLAUSIBLE_TOTALS[0] < total < _PLAUSIBLE_TOTALS[1]:
            raise _mismatch(spec, f"{name!r} adds up to {number(total)} times their total")
        replicate[:] = weights[members] / main[members] - 1
    shares = main[members] / main[members].sum()
    squares = np.array([shares @ replicate**2 for replicate in deviations])
    strays = np.sqrt(shares @ deviations.mean(axis=0) ** 2)
    spread = np.sqrt(max(squares.mean() - strays**2, 0))
    if strays > _BY_CHANCE * spread / np.sqrt(len(names)) + _ROUNDING:
        finding = f"a row's replicates should average its weight, but are about {strays:.0%} off"
        raise _mismatch(spec, finding)
    if spread < 1e-6:
        raise _mismatch(spec, "they do not vary between replicates")
    return ReplicateWeights.of(deviations.T, _scales(spec, squares))


def _mismatch(spec: Specification, finding: str) -> InputError:
    patterns = [name for name in spec.replicate_weights if "*" in name]
    return InputError(
        f"The replicate weights do not go with the main weights in {spec.weights!r}: {finding}. "
        "Use those that the survey gives for this weight, such as the persons' and not the "
        "households'. If its file holds only factors, multiply them by the main weight.",
        f" Check also that {patterns[0]!r} matches no other column." if patterns else "",
    )


def _scales(spec: Specification, squares: np.ndarray) -> np.ndarray:
    """[replicate], given each one's mean squared deviation."""
    name, count = keyword("replicate_scale"), len(squares)
    if spec.replicate_scale is None:
        template = (
            "Replicate weights need {name}, the factor in the survey's formula for a variance: "
            "scale × Σ (replicate's estimate - estimate)². It is (R - 1) / R for R plain jackknife "
            "replicates, 1 for paired ones, 1 / R for balanced or bootstrap ones, 1 / (R (1 - ρ)²) "
            "for Fay's, and 4 / R for successive differences. See the survey's documentation. "
            "Here R is {count}, and the spread of the weights suggests about {likely:.2g}."
        )
        raise InputError(sentence(template, name=name, count=count, likely=1 / squares.sum()))
    scales = np.atleast_1d(np.array(spec.replicate_scale, float))
    if len(scales) not in (1, count):
        lengths = f" has {len(scales)} values for {count} replicates."
        raise InputError(name, lengths, " Give one for all, or one for each.")
    scales = np.resize(scales, count)
    if not _PLAUSIBLE_VARIANCES[0] < (variance := scales @ squares) < _PLAUSIBLE_VARIANCES[1]:
        finding = sentence(
            "The spread of the replicate weights does not fit {name}. It makes the intervals about "
            "{ratio} times as long as any usual method would, unless the survey sampled a large "
            "part of its population.",
            name=name,
            ratio=number(float(np.sqrt(variance))),
        )
        likely = Change(replicate_scale=float(f"{1 / squares.sum():.2g}"))
        remedy = Text("See the survey's documentation. The weights suggest ", likely, ".")
        warn("implausible_replicate_scale", finding, remedy)
    return scales


def clusters_of(replicates: ReplicateWeights, count: int) -> np.ndarray:
    """A number for each of the first rows, shared by those that all replicates move alike."""
    multipliers = np.random.default_rng(0).integers(2**63, size=len(replicates.scales))
    hashes = []
    for deviations in np.array_split(replicates.deviations[:count], -(-count // _CHUNK)):
        hashes.append((1 * (deviations > _MOVED) - (deviations < -_MOVED)) @ multipliers)
    return pd.factorize(np.concatenate(hashes))[0].astype(np.int32)


def rank_of(replicates: ReplicateWeights, rows: np.ndarray, clusters: np.ndarray) -> int:
    """The degrees of freedom: in how many independent ways the replicates move these rows.

    It looks at the means of their `clusters`, where rounding and raking leave only faint traces.
    """
    codes = pd.factorize(clusters)[0]
    shares = (1 / np.bincount(codes)[codes]).astype(np.float32)
    averaging = sparse.csr_array((shares, (codes, rows)), (codes.max() + 1, replicates.units))
    means = averaging @ replicates.deviations
    roots = np.sqrt(replicates.scales)
    values = np.linalg.eigvalsh(means.T @ means * np.outer(roots, roots))
    return min(int(np.sum(values > _RANK * values[-1])), len(values) - 1, len(means) - 1)
