"""Read the design from a whole table, and only then leave out the rows that do not count."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from zoib_jax._base.errors import InputError
from zoib_jax._data.columns import require_columns
from zoib_jax._data.provenance import Provenance
from zoib_jax._data.survey import Survey
from zoib_jax._formulas.parsing import Names
from zoib_jax._inference.replication import RaoWu, ReplicateWeights, Replication
from zoib_jax._model.specification import Specification
from zoib_jax._surveys import strata, subpopulation, weights

_ROWS_A_CLUSTER = 2  # with fewer, rows that replicates move alike do so by chance


def read_surveys(
    tables: Sequence[pd.DataFrame], spec: Specification
) -> tuple[list[pd.DataFrame], tuple[Survey, ...]]:
    """Each table's members, and its design."""
    if not spec.design_arguments or not all(map(len, tables)):
        return list(tables), ()
    surveys = tuple(_read(table, spec, is_alone=len(tables) == 1) for table in tables)
    of_members = []
    for table, survey in zip(tables, surveys, strict=True):
        rows = table
        if spec.replicate_weights:
            rows = table.drop(columns=weights.replicate_columns(table, spec))
        of_members.append(rows if survey.members is None else rows[survey.members])
    return of_members, surveys


def _read(table: pd.DataFrame, spec: Specification, *, is_alone: bool) -> Survey:
    modelled = [Names(table.columns).split(family.formula)[0] for _, family in spec.families]
    require_columns(table, [*spec.sampling_columns.values(), *modelled])
    inside = subpopulation.rows_of(table, spec.subpopulation)
    subpopulation.refuse_without_an_arm(table, inside, spec, "in the subpopulation")
    main = np.ones(len(table))
    if spec.weights is not None:
        main = weights.read_weights(table, spec.weights, inside)
    members = inside & (main > 0)
    subpopulation.refuse_without_an_arm(table, members, spec, "with a weight above 0")

    replication: Replication
    if spec.replicate_weights:
        replication = weights.read_replicates(table, spec, main, inside)
        clusters = weights.clusters_of(replication, members.sum())
        is_clustered = _ROWS_A_CLUSTER * int(clusters.max() + 1) <= len(clusters)
        if not is_clustered:
            clusters = np.arange(len(clusters), dtype=np.int32)
    else:
        by = spec.strata if spec.prevalence is None else modelled[-1]
        clusters, replication = strata.read_clusters(table, by, spec.cluster, members)
        if is_clustered := spec.cluster is not None:
            replication = strata.jackknife_if_few(replication, clusters)
    survey = Survey(main[members], clusters, replication, is_clustered)
    if not members.all():
        survey = survey._replace(members=members, weightless=int(np.sum(inside & ~members)))
    if spec.subpopulation is None:
        return survey
    subpopulation.warn_if_after_treatment(table, inside, modelled)
    suspects = [*spec.covariates, *spec.sampling_columns.values()]
    words, code = subpopulation.described(table, spec.subpopulation, inside, suspects, is_alone)
    return survey._replace(subpopulation=words, subpopulation_code=code)


def with_surveys(
    provenance: Provenance, surveys: Sequence[Survey], modelled: pd.DataFrame
) -> Provenance:
    """With the designs of its tables, and their degrees of freedom.

    Those are the fewest in the rows that have any one of the `modelled` columns.
    """
    settled = []
    for survey, rows in zip(surveys, provenance.slices, strict=False):
        is_observed = modelled.iloc[rows].notna().to_numpy().T
        distinct = {column.tobytes(): column for column in is_observed}.values()
        count = min(_degrees_of_freedom(survey, provenance.positions[rows][x]) for x in distinct)
        if count < 1:
            raise InputError(
                "All rows that are used lie in one cluster, from which no variance can be "
                "estimated. Choose rows from more clusters."
            )
        settled.append(survey._replace(degrees_of_freedom=count))
    return provenance._replace(surveys=tuple(settled))


def _degrees_of_freedom(survey: Survey, positions: np.ndarray) -> int:
    """In these members."""
    clusters = survey.clusters[positions]
    if isinstance(survey.replication, ReplicateWeights):
        return weights.rank_of(survey.replication, positions, clusters)
    assert isinstance(survey.replication, RaoWu)
    return strata.degrees_of_freedom(survey.replication, clusters)
