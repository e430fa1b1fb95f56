"""A sampling design in JSON and arrays."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from zoib_jax._base import limits
from zoib_jax._data.survey import Survey
from zoib_jax._inference.replication import RaoWu, ReplicateWeights, Replication, Resamples
from zoib_jax._storage.texts import text_from_json, text_to_json


def survey_to_json(survey: Survey) -> dict[str, Any]:
    match survey.replication:
        case Resamples(units):
            replication: dict[str, Any] = {"kind": "plain", "units": units}
        case RaoWu() as bootstrap:
            replication = {"kind": "rao_wu", "counts": bootstrap.counts}
        case ReplicateWeights(deviations, scales):
            deviations = deviations[: len(survey.weights)]
            replication = {"kind": "replicate_weights", "deviations": deviations, "scales": scales}
    degrees = survey.degrees_of_freedom
    return survey._asdict() | {
        "replication": replication,
        "degrees_of_freedom": degrees if math.isfinite(degrees) else None,
        "subpopulation": text_to_json(survey.subpopulation),
    }


def expect_arrays(saved: Mapping[str, Any], expect: Callable[..., None]) -> None:
    """Hold the headers of its arrays to each other, as `contents` does for the rest of a fit."""
    (count,) = saved["weights"].shape
    replication = saved["replication"]
    lengths = [count]
    expect(saved["weights"], (count,), "f", "its weights")
    expect(saved["clusters"], (count,), "i", "its clusters")
    for array, kind in ((saved["members"], "b"), (replication.get("counts"), "i")):
        if array is not None:
            lengths.append(array.shape[0])
            expect(array, array.shape[:1], kind, "the rows of its design")
    if replication["kind"] == "replicate_weights":
        replicates = min(replication["scales"].shape[0], limits.REPLICATES)
        expect(replication["scales"], (replicates,), "f", "the scales of its replicates")
        expect(replication["deviations"], (count, replicates), "f", "its replicate weights", 4)
    if max(lengths) > limits.ROWS:
        raise ValueError("its design has too many rows")


def _replication(saved: Mapping[str, Any]) -> Replication:
    if saved["kind"] == "plain" and type(saved["units"]) is int and saved["units"] <= limits.ROWS:
        return Resamples(saved["units"])
    if saved["kind"] == "rao_wu" and saved["counts"].min() > 1:
        if saved["counts"].sum(dtype=float) <= limits.ROWS:
            return RaoWu.of(saved["counts"])
    elif saved["kind"] == "replicate_weights":
        replicates = ReplicateWeights.of(saved["deviations"], saved["scales"])
        if all(np.isfinite(x).all() for x in replicates) and replicates.scales.min() > 0:
            return replicates
    raise ValueError("its replicates are impossible")


def survey_from_json(saved: Mapping[str, Any]) -> Survey:
    survey = Survey(**saved)._replace(
        replication=_replication(saved["replication"]),
        degrees_of_freedom=saved["degrees_of_freedom"] or math.inf,
        subpopulation=text_from_json(saved["subpopulation"]),
    )
    members = len(survey.weights) if survey.members is None else survey.members.sum()
    is_sound = members == len(survey.weights) and survey.degrees_of_freedom >= 1
    if not (is_sound and survey.clusters.max() < survey.replication.units):
        raise ValueError("its design does not match its rows")
    return survey
