"""Find rows that are not independent, which makes every interval too narrow."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base.errors import warn
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import is_categorical
from zoib_jax._formulas.parsing import quoted
from zoib_jax._inference.model_free.glm import Glm
from zoib_jax._model.study import Study

_FEWEST_COPIED = 10
_SHARE_COPIED = 0.05
_OVER_CHANCE = 4
_WIDENING = 1.25
_LEVEL = 0.001
_FEWEST_GROUPS = 8
_MOST_COLUMNS = 500


def check_duplicates(study: Study) -> None:
    """Warn if far more rows are equal than chance explains.

    Chance is judged from the rows that are equal in all columns but one.
    """
    if study.sampling.is_clustered:
        return
    frame = study.frame
    hashes = np.array([pd.util.hash_pandas_object(x, index=False) for _, x in frame.items()])
    hashes *= 2 * np.arange(len(hashes), dtype=np.uint64)[:, None] + np.uint64(1)
    whole = hashes.sum(axis=0)
    _, first, counts = np.unique(whole, return_index=True, return_counts=True)
    copied = np.count_nonzero(counts > 1)
    if copied < max(_FEWEST_COPIED, _SHARE_COPIED * len(counts)):
        return
    by_chance = []
    for column in hashes[:, first]:
        shares = np.unique(column, return_counts=True)[1]
        equal = shares @ (shares - 1) / len(first) ** 2
        sizes = np.unique(whole[first] - column, return_counts=True)[1]
        by_chance.append((sizes @ (sizes - 1) / 2 + 1) * equal / (1 - equal))
    if copied <= _OVER_CHANCE * max(by_chance):
        return
    copies = frame.index[pd.Series(whole).duplicated().to_numpy()]
    warn(
        f"{len(copies)} of the {len(frame)} rows are copies of others in every column used, such "
        f"as rows {examples(copies[:3])}. Each counts as new evidence, which can make the "
        f"intervals {np.sqrt(counts @ counts / len(frame)):.1f} times too narrow. If a merge made "
        "them, remove them with drop_duplicates()."
    )


def _influences(study: Study) -> np.ndarray:
    """[slope, row]: each row's share in the error of the paths' slopes, by least squares."""
    treatment = study.specification.treatment
    found: list[np.ndarray] = []
    for variable in (v for v in study.variables if v.level is None):
        design = variable.location.design
        units = np.eye(len(design.columns))
        slopes = list(units[design.columns_using(treatment, *study.modelled)])
        if design.arms:
            slopes.append(units[design.intercepts][-1] - units[design.intercepts][0])
        for y in variable.as_numbers.T:
            regression = Glm(design.factual, y, study.sampling.weights)
            found += map(regression.influence, slopes)
    return np.array(found)


def _groupings(
    study: Study, table: pd.DataFrame
) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """Each column that could name groups: the rows' codes, and any numbers that it holds.

    Those are the unused columns, the index, and covariates whose whole numbers may be mere codes.
    """
    unused = table.loc[:, ~table.columns.isin(study.frame.columns)].iloc[:, :_MOST_COLUMNS]
    unused = unused.iloc[study.provenance.positions]
    index = unused.index.to_frame(index=False)
    columns = [*unused.items(), *((k, index[k]) for k in unused.index.names if k is not None)]
    for name in study.covariates:
        column = study.frame[name]
        is_factor = is_categorical(column) or any(name in d.factors for d in study.designs)
        if not is_factor and (column % 1 == 0).all():
            columns.append((name, column))
    for name, column in columns:
        try:
            codes, levels = pd.factorize(column)
        except TypeError:  # cells that are lists or the like
            continue
        if not _FEWEST_GROUPS <= len(levels) <= np.sum(codes >= 0) / 1.5:
            continue
        is_numeric = pd.api.types.is_any_real_numeric_dtype(column)
        yield str(name), codes, np.asarray(levels, float) if is_numeric else None


def _beyond_clusters(
    influences: np.ndarray, clusters: np.ndarray, codes: np.ndarray, numbers: np.ndarray | None
) -> list[tuple[float, float]]:
    """How far a column's groups raise each slope's variance, beyond what the clusters allow for.

    The first ratio is to the variance by cluster. The second is to that of the clusters' parts
    within these groups, and is near 1 by chance.
    """
    known = codes >= 0  # a row without a group adds nothing to the others' dependence
    codes = codes[known]
    both = pd.factorize(clusters[known].astype(np.int64) * (codes.max() + 1) + codes)[0]
    sizes = np.bincount(codes)
    ratios = []
    for influence in influences:
        totals = np.bincount(codes, influence[known])
        if numbers is not None:  # a score that tracks the outcome has a trend, and an ID none
            ranks = pd.Series(numbers).rank().to_numpy() / len(numbers)
            trend = sizes[:, None] * np.vander(ranks - 0.5, 5)
            totals = Glm(trend, totals, 1 / sizes).residuals
        allowed = np.sum(np.bincount(clusters, influence) ** 2)
        shared = np.sum(np.bincount(both, influence[known]) ** 2)
        by_group = totals @ totals
        ratios.append((float(1 + (by_group - shared) / allowed), float(by_group / shared)))
    return ratios


def check_unused_groups(study: Study, table: pd.DataFrame) -> None:
    """Warn of the column of the given `table` whose groups most clearly widen an interval."""
    modelled = [f.codes for f in study.factors] if study.crossed else [study.sampling.clusters]
    groupings = list(_groupings(study, table))
    if not groupings:
        return
    influences = _influences(study)
    found = []
    for name, codes, numbers in groupings:
        sizes = np.bincount(codes[codes >= 0])
        freedom = sizes.sum() ** 2 / (sizes @ sizes) - 1
        # Either of two crossed factors may account for the dependence.
        tests = [_beyond_clusters(influences, own, codes, numbers) for own in modelled]
        for ratio, excess in np.min(tests, axis=0):
            p_value = special.chdtrc(freedom, freedom * excess)
            if p_value < _LEVEL / len(groupings) / len(influences) and ratio > _WIDENING**2:
                found.append((freedom * (ratio - 1), ratio, name, len(sizes)))
    if found:
        _, ratio, name, count = max(found)
        remedy = f"groups={name!r} (for the bootstrap, cluster=)"
        if len(study.factors) > 1:
            remedy = f"{name!r} in place of one of the two grouping columns"
        elif study.factors:
            remedy = (
                f"groups={[*study.grouping, name]!r}, or with (1 | {quoted(name)}) in each formula"
            )
        elif study.sampling.is_resampled:
            remedy = f"cluster={name!r}"
        if name in study.covariates:
            remedy += f" in place of that covariate, or write C({quoted(name)})"
        warn(
            f"Rows that share a value of {name!r} are alike, but the model takes them as "
            f"independent. Allowing for its {count} groups would make some intervals about "
            f"{np.sqrt(ratio):.1f} times as wide. If they are people, sites or the like, fit with "
            f"{remedy}."
        )
