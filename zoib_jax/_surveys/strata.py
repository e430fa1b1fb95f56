"""Number a survey's clusters within its strata."""

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Code, keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Quoted, sentence
from zoib_jax._base.wording import examples, plain
from zoib_jax._data import columns
from zoib_jax._inference.replication import RaoWu, ReplicateWeights

_FEWEST_CLUSTERS = 4
_FEWEST_TO_RESAMPLE = 10  # degrees of freedom


def _numbered(table: pd.DataFrame, name: str) -> tuple[np.ndarray, list[object]]:
    """Each row's number or -1, and the labels. Sorted, they ignore the rows' order."""
    column = columns.tidy(table[name], labels_only=True)
    codes, levels = pd.factorize(column, sort=True)
    labels = [plain(level) for level in levels]
    return codes, [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]


def read_clusters(
    table: pd.DataFrame, strata: str | None, cluster: str | None, members: np.ndarray
) -> tuple[np.ndarray, RaoWu]:
    """The number of each member's cluster, or -1 if it has none, and the bootstrap of those.

    Every row with a stratum and a cluster is part of the design, whether it is a member or not.
    """
    within = np.arange(len(table)) if cluster is None else _numbered(table, cluster)[0]
    of_rows, labels = (np.zeros(len(table), int), []) if not strata else _numbered(table, strata)
    if strata is not None:
        for name, codes in ((strata, of_rows), (cluster, within)):
            if (absent := members & (codes < 0)).any():
                raise InputError(
                    f"{name!r} is missing in {absent.sum():,} rows, such as "
                    f"{examples(table.index[absent][:3])}, so it is unknown how they were sampled. "
                    "Fill it in, or remove those rows."
                )
    # A stratum without members adds nothing to any variance.
    known = (within >= 0) & np.isin(of_rows, np.unique(of_rows[members]))
    width = max(int(within.max()), 0) + 1
    pairs, numbers = np.unique(of_rows[known] * width + within[known], return_inverse=True)
    present, counts = np.unique(pairs // width, return_counts=True)
    if strata is not None and (counts == 1).any():
        raise _lonely(strata, cluster, labels, present[counts == 1])
    if cluster is not None and len(pairs) < _FEWEST_CLUSTERS:
        raise _too_few(cluster, len(pairs), is_stratified=strata is not None)
    clusters = np.full(len(table), -1, np.int32)
    clusters[known] = numbers
    return clusters[members], RaoWu.of(counts)


def jackknife_if_few(bootstrap: RaoWu, clusters: np.ndarray) -> RaoWu | ReplicateWeights:
    """The design's replicates. Few clusters have so few resamples that percentiles lack tails."""
    counts = bootstrap.counts
    if counts.sum() - len(counts) >= _FEWEST_TO_RESAMPLE:
        return bootstrap
    firsts, sizes = (values[: counts.sum()] for values in bootstrap)
    is_dropped = np.eye(len(sizes), dtype=bool)
    deviations = np.where(is_dropped, -1, (firsts[:, None] == firsts) / (sizes - 1))
    return ReplicateWeights.of(deviations.astype(np.float32)[clusters], (sizes - 1) / sizes)


def _lonely(
    strata: str, cluster: str | None, labels: list[object], lonely: np.ndarray
) -> InputError:
    first = lonely[0]
    how = "Merge each with a similar stratum, by giving both one code"
    if len(labels) > 1:
        merged = {labels[first]: labels[first - 1 if first else 1]}
        example = f"data[{strata!r}] = data[{strata!r}].replace({merged!r})"
        how = sentence("{how}{example}", how=how, example=Code(f", as in {example}", ""))
    template = (
        "{which} of {strata} only one {unit}, from which no variance can be estimated: {labels}. "
        "{how}.{codes} If you have removed rows, give the whole table with {subpopulation} instead."
    )
    several = len(lonely) > 1
    return InputError(
        sentence(
            template,
            which=f"{len(lonely)} strata" if several else "One stratum",
            strata=sentence("{x} {verb}", x=Quoted(strata), verb="have" if several else "has"),
            unit="row" if cluster is None else sentence("cluster of {x}", x=Quoted(cluster)),
            labels=examples([labels[k] for k in lonely]),
            how=how,
            codes="" if cluster is None else " First give its cluster a code that the other lacks.",
            subpopulation=keyword("subpopulation"),
        )
    )


def _too_few(cluster: str, count: int, *, is_stratified: bool) -> InputError:
    if is_stratified:
        return InputError(
            f"The rows to analyse lie in one stratum, with only {count} clusters of {cluster!r}. "
            "That is too few for a variance. Choose rows from more strata."
        )
    remedy = sentence(
        "If its codes restart in each stratum of a survey, name the strata with {strata}. "
        "Otherwise use it as a covariate instead.",
        strata=keyword("strata"),
    )
    return InputError(f"{cluster!r} has only {count} clusters, too few to resample. ", remedy)


def degrees_of_freedom(bootstrap: RaoWu, clusters: np.ndarray) -> int:
    """Clusters less strata, given the clusters of the rows used.

    A stratum's empty clusters together count as one, since they all have the same total.
    """
    occupied = np.unique(clusters)
    strata, counts = np.unique(bootstrap.firsts[occupied], return_counts=True)
    return int(min(np.minimum(counts, bootstrap.sizes[strata] - 1).sum(), len(occupied) - 1))
