"""What a saved fit with waves has beyond a plain one. Its stages' rows follow from its people."""

import functools
from collections.abc import Mapping
from typing import Any

import pandas as pd

from zoib_jax._data.provenance import Provenance
from zoib_jax._inference.posterior import Settings
from zoib_jax._model.formulas import from_text, in_text
from zoib_jax._model.specification import Specification
from zoib_jax._storage.adaptations import adaptation_from_json, adaptation_to_json
from zoib_jax._waves.course import Course
from zoib_jax._waves.people import People
from zoib_jax._waves.stages import stage_study
from zoib_jax._waves.timeline import Timeline


def course_to_json(course: Course) -> dict[str, Any]:
    stages = [
        {
            "formulas": in_text(stage.formulas, stage.names),
            "adaptation": adaptation_to_json(stage.adaptation),
        }
        for stage in course.stages
    ]
    timeline = course.timeline
    return {"waves": timeline.waves, "is_event": timeline.is_event, "stages": stages}


def course_from_json(
    saved: Mapping[str, Any],
    stated: Specification,
    frame: pd.DataFrame,
    provenance: Provenance,
    settings: Settings,
) -> Course:
    assert stated.waves is not None
    timeline = Timeline(stated, tuple(saved["waves"]), tuple(frame), bool(saved["is_event"]))
    people = People(timeline, frame.rename_axis(stated.waves.id), provenance)
    how = (settings.prior_scale, settings.inference == "bootstrap")
    stages = []
    for stage, numbers in zip(saved["stages"], timeline.stages, strict=True):
        formulas = functools.partial(from_text, stage["formulas"])
        terms = (formulas, adaptation_from_json(stage["adaptation"]))
        stages.append(stage_study(people, numbers, *how, terms))
    return Course(people, stages)
