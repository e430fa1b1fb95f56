"""Warnings about arms with few clusters or groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zoib_jax._base.errors import warn
from zoib_jax._base.text import Equals, Quoted, sentence
from zoib_jax._data.treatment import has_arms
from zoib_jax._model.groups import FEW_GROUPS
from zoib_jax._model.study import Study

_FEW_UNITS = 8  # in one arm


def check_units_by_arm(study: Study, levels: Sequence[Any]) -> None:
    spec = study.specification
    frame = study.frame
    if not has_arms(frame[spec.treatment]):
        return
    for level in levels:
        rows = (frame[spec.treatment] == level).to_numpy()
        arm = frame[rows]
        name = Equals(spec.treatment, level)
        count = len(np.unique(study.sampling.clusters[rows])) if study.sampling.is_clustered else 0
        if 0 < count < _FEW_UNITS:
            finding = sentence(
                "The arm {arm} has only {count} of the clusters in {column}, so intervals will "
                "tend to be too narrow.",
                arm=name,
                count=count,
                column=Quoted(spec.cluster) if spec.cluster else "the replicate weights",
            )
            warn("few_clusters_in_arm", finding, "Only more clusters in that arm can mend this.")
        for factor in study.grouping:
            count, total = arm[factor].nunique(), frame[factor].nunique()
            # Few groups in all have their own warning.
            if total >= FEW_GROUPS and 0 < count < min(_FEW_UNITS, total / 3):
                finding = sentence(
                    "The arm {arm} has only {count} of the groups in {column}, so its mean is "
                    "known only as well as that many groups allow.",
                    arm=name,
                    count=count,
                    column=Quoted(factor),
                )
                remedy = "If its rows are in no real groups, give each an ID of its own."
                warn("few_groups_in_arm", finding, remedy)
