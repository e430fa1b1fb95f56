"""Bring the description of a fit in an earlier format up to date. Its draws stay as they are."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Unstated
from zoib_jax._data.survey import Survey
from zoib_jax._families.registry import built_in
from zoib_jax._formulas.parsing import UNCENTRED
from zoib_jax._formulas.tokens import bare_powers
from zoib_jax._inference.replication import Resamples
from zoib_jax._model.adaptation import Adaptation
from zoib_jax._storage.adaptations import adaptation_to_json
from zoib_jax._storage.intercepts import state_intercepts
from zoib_jax._storage.surveys import survey_to_json

_CALLS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])c[rsc]\s*\(|[()]""")


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    if content["version"] < 5:
        _name_the_censored_level(content)
    if content["version"] < 4:
        content["provenance"].update(patterns=[], keeps_incomplete=False, imputation=None)
    if content["version"] < 6:
        _to_records(content)
    if content["version"] == 1:
        content["specification"].update(post_treatment=[], priors=[], groups=[])
        columns = [column["name"] for column in content["columns"]]
        for role in ("mediator", "outcome"):
            fields = content["specification"][role]["fields"]
            for name, text in fields.items():
                if isinstance(text, str) and text not in columns:
                    fields[name] = _with_uncentred_splines(_without_bare_powers(text))
        for design in content["designs"].values():
            design["columns"] = [name.replace(UNCENTRED, "") for name in design["columns"]]
    if content["version"] < 5:
        state_intercepts(content)
    if content["version"] < 7:
        content["adaptation"] = adaptation_to_json(Adaptation())
        _leave_out_default_formulas(content["specification"])
    if content["version"] < 8:
        content["provenance"]["surveys"] = list(map(survey_to_json, _plain_surveys(content)))
    if content["version"] < 9:
        content["provenance"]["answers"] = []
        content["posterior"]["true_scores"] = {}
    return content


def _plain_surveys(content: dict[str, Any]) -> Iterator[Survey]:
    """Weights and clusters were just columns, and all clusters were drawn with replacement."""
    spec, provenance = content["specification"], content["provenance"]
    if spec["weights"] is None and spec["cluster"] is None:
        return
    columns = {x["name"]: x.get("values", x.get("codes")) for x in content["columns"]}
    sizes = provenance["sizes"][:1] if provenance["imputation"] else provenance["sizes"]
    for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        positions = provenance["positions"][start:stop]
        weights, clusters = np.ones(positions.max() + 1), np.zeros(positions.max() + 1, np.int32)
        clusters[positions] = np.arange(len(positions))
        if spec["weights"] is not None:
            weights[positions] = columns[spec["weights"]][start:stop]
        if spec["cluster"] is not None:
            clusters[positions] = pd.factorize(columns[spec["cluster"]][start:stop])[0]
        resamples = Resamples(int(clusters.max()) + 1)
        yield Survey(weights, clusters, resamples, is_clustered=spec["cluster"] is not None)


def _leave_out_default_formulas(saved: Any) -> None:
    """A family's default "~ 1" was saved like a written one, which an adaptive model would keep."""
    if isinstance(saved, dict) and saved.keys() == {"class", "custom", "fields"}:
        family = None if saved["custom"] else built_in(saved["class"])
        for field in dataclasses.fields(family) if family else ():
            if (
                isinstance(field.default, Unstated)
                and saved["fields"].get(field.name) == field.default
            ):
                del saved["fields"][field.name]
    elif isinstance(saved, dict | list):
        for value in saved.values() if isinstance(saved, dict) else saved:
            _leave_out_default_formulas(value)


def _to_records(content: dict[str, Any]) -> None:
    """Warnings and notes were plain text, and the terms were left to the `rules` of a format."""
    content["rules"] = content["provenance"].pop("rules", content["version"])
    content["provenance"]["unnamed"] = UNCENTRED if content["rules"] == 1 else ""
    content["cautions"] = [
        {"code": "other", "finding": [text], "remedy": []} for text in content["cautions"]
    ]
    content["posterior"]["notes"] = [[text] for text in content["posterior"]["notes"]]
    for pattern in content["provenance"]["patterns"]:
        pattern[0] = _arm_in_pieces(pattern[0], content["specification"]["treatment"])
    if refinement := content.get("refinement"):
        refinement["changes"] = [[text] for text in refinement["changes"]]


def _arm_in_pieces(arm: str, treatment: str) -> list[Any]:
    """An arm was written as "a = 1", half of a dose as "a > 2", and a missing treatment as ""."""
    rest = arm.removeprefix(treatment)
    if rest.startswith(" = "):
        return [{"piece": "Equals", "column": treatment, "level": rest.removeprefix(" = ")}]
    return [{"piece": "Name", "column": treatment}, rest] if arm else []


def _name_the_censored_level(content: dict[str, Any]) -> None:
    """In format 4, an event column of labels had its censored level renamed to "censored"."""
    outcome = content["specification"]["outcome"]
    fields = outcome["fields"]
    if fields.get("_causes") and isinstance(fields["_causes"][0], str):
        fields["censored"] = ["censored"]


def _without_bare_powers(text: str) -> str:
    """In format 1, m**2 stood for m."""
    if "**" in text or "^" in text:
        for _, power, end in reversed(bare_powers(text)):
            text = text[:power] + text[end:]
    return text


def _with_uncentred_splines(text: str) -> str:
    """In format 1, cr, cs and cc were centred only on request."""
    opened, ends = [], []
    for mark in _CALLS.finditer(text):
        if mark[0].endswith("("):
            opened.append(mark)
        elif mark[0] == ")" and opened:
            call = opened.pop()
            if call[0] != "(" and not re.search(
                r"constraints\s*=", text[call.end() : mark.start()]
            ):
                ends.append(mark.start())
    for end in reversed(ends):
        text = text[:end].rstrip(", ") + UNCENTRED + text[end:]
    return text
