"""Find rows that are not independent, which makes every interval too narrow."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from zoib_jax._base import limits
from zoib_jax._base.calls import Change, Code, keyword, setting
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Quoted, Text, sentence
from zoib_jax._base.wording import examples
from zoib_jax._data.columns import is_categorical, numbered
from zoib_jax._formulas.parsing import quoted
from zoib_jax._inference.model_free.glm import Glm
from zoib_jax._inference.replication import RaoWu
from zoib_jax._model.groups import first_rows
from zoib_jax._model.study import Study
from zoib_jax._screening.changes import has_formula, with_groups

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
        "duplicate_rows",
        f"{len(copies)} of the {len(frame)} rows are copies of others in every column used, such "
        f"as rows {examples(copies[:3])}. Each counts as new evidence, which can make the "
        f"intervals {np.sqrt(counts @ counts / len(frame)):.1f} times too narrow.",
        Text("If a merge made them, remove them", Code(" with drop_duplicates()", ""), "."),
    )


def _influences(study: Study) -> np.ndarray:
    """[slope, row]: each row's share in the error of the paths' slopes, by least squares."""
    influences: list[np.ndarray] = []
    for variable in (v for v in study.variables if v.constant_within is None):
        design = variable.location.design
        units = np.eye(len(design.columns))
        slopes = list(units[design.columns_using(*study.on_paths)])
        if design.arms:
            slopes.append(units[design.intercepts][-1] - units[design.intercepts][0])
        for y in variable.as_numbers.T:
            regression = Glm(design.factual, y, study.sampling.weights)
            influences += map(regression.influence, slopes)
    return np.array(influences)


def _groupings(
    study: Study, table: pd.DataFrame
) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """Each column that could name groups: the rows' codes, and any numbers that it holds.

    Those are the unused columns, the index, and covariates whose whole numbers may be mere codes.
    """
    items = (item for scale in study.specification.scales.values() for item in scale.items)
    is_used = table.columns.isin([*study.frame.columns, *items])
    unused = table.loc[:, ~is_used].iloc[:, :_MOST_COLUMNS]
    unused = unused.iloc[study.provenance.positions]
    index = unused.index.to_frame(index=False)
    columns = [*unused.items(), *((k, index[k]) for k in unused.index.names if k is not None)]
    for name in study.covariates:
        column = study.frame[name]
        is_factor = is_categorical(column) or any(name in d.factors for d in study.designs)
        if not is_factor and (column % 1 == 0).all():
            columns.append((name, column))
    for name, column in columns:
        codes, levels = numbered(column)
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
    replication = study.sampling.replication
    # Replicate weights do not show their strata, whose differences would pass for dependence.
    groupings = [] if study.specification.replicate_weights else list(_groupings(study, table))
    if not groupings:
        return
    influences = _influences(study)
    if isinstance(replication, RaoWu):  # what a whole stratum shares adds no variance
        strata = replication.firsts[study.sampling.units]
        influences -= pd.DataFrame(influences.T).groupby(strata).transform("mean").to_numpy().T
    widening = []
    for name, codes, numbers in groupings:
        sizes = np.bincount(codes[codes >= 0])
        df = sizes.sum() ** 2 / (sizes @ sizes) - 1  # degrees of freedom, by the groups' sizes
        # Either of two crossed factors may account for the dependence.
        tests = [_beyond_clusters(influences, clusters, codes, numbers) for clusters in modelled]
        for ratio, excess in np.min(tests, axis=0):
            p_value = special.chdtrc(df, df * excess)
            if p_value < _LEVEL / len(groupings) / len(influences) and ratio > _WIDENING**2:
                widening.append((df * (ratio - 1), ratio, name, codes))
    if widening:
        _, ratio, name, codes = max(widening, key=lambda test: test[:3])
        finding = sentence(
            "Rows that share a value of {name} are alike, but the model takes them as independent. "
            "Allowing for its {count} groups would make some intervals about {ratio:.1f} times as "
            "wide.",
            name=Quoted(name),
            count=codes.max() + 1,
            ratio=np.sqrt(ratio),
        )
        how = _allowing_for(study, name, codes, is_column=name in table)
        remedy = sentence("If they are people, sites or the like, {how}.", how=how)
        warn("unmodelled_groups", finding, remedy)


def _allowing_for(study: Study, name: str, codes: np.ndarray, *, is_column: bool) -> str:
    """How to allow for a column's groups. It holds a change only if that alone would do."""
    spec, is_resampled = study.specification, study.sampling.is_resampled

    def is_constant(values: np.ndarray, groups: np.ndarray) -> bool:
        return bool((values == values[first_rows(groups)]).all())

    if not is_resampled and is_constant(study.outcome.observation.recorded, codes):
        return "analyse one row for each, since the outcome is constant within them"
    if len(study.factors) > 1:
        return f"fit with {name!r} in place of one of the two grouping columns"
    if not is_resampled and codes.max() >= limits.GROUPS:
        return Text("resample them, with ", setting(cluster=name))
    if spec.prevalence is not None:
        return "state the weights, with the outcome as the strata and that column as the clusters"
    change = Change(cluster=name) if is_resampled else with_groups(study, name)
    words = setting(**change.arguments) if change else f"(1 | {quoted(name)}) in each formula"
    is_shared = is_constant(pd.factorize(study.frame[spec.treatment])[0], codes)
    if name in study.covariates:
        as_levels = "" if is_shared else f", or write C({quoted(name)})"
        return Text("fit with ", words, " in place of that covariate", as_levels)
    if name in spec.auxiliary:
        return Text("take it out of ", keyword("auxiliary"), ", and fit with ", words)
    if not is_column or codes.min() < 0:
        return Text("copy them to a new, complete column, and use that as in ", words)
    if is_resampled and not is_constant(codes, study.sampling.clusters):
        return Text("compare with ", words, ", since only one column can be resampled")
    # A mediator of whole groups may depend only on what they share, which default terms ensure.
    of_groups = [v for v in study.intermediates if is_constant(v.y, codes)]
    if not is_resampled and any(not is_shared or has_formula(study, v) for v in of_groups):
        return f"add (1 | {quoted(name)}) to the formulas of the variables that vary within them"
    return Text("fit with ", change or words)
