"""The saved-fit format: a ZIP archive of JSON and NumPy arrays. See docs/file-format.md."""

import dataclasses
import io
import itertools
import json
import math
import os
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from zoib_jax._base.calls import Unstated
from zoib_jax._base.errors import InputError, collect_warnings, issue
from zoib_jax._base.files import existing_file
from zoib_jax._base.version import __version__
from zoib_jax._base.wording import plain
from zoib_jax._data.columns import is_categorical, match_level
from zoib_jax._data.items import Answers
from zoib_jax._data.provenance import Imputation, Pattern, Provenance
from zoib_jax._families.base import Family
from zoib_jax._families.registry import built_in
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model import priors
from zoib_jax._model.formulas import Formulas, from_text, in_text
from zoib_jax._model.priors import Key
from zoib_jax._model.roles import roles
from zoib_jax._model.rows import Rows
from zoib_jax._model.specification import specify
from zoib_jax._model.study import Study
from zoib_jax._model.waves import Waves
from zoib_jax._results.fitted import Fitted
from zoib_jax._results.refinement import Refinement
from zoib_jax._screening.exposures import unadjusted_exposures
from zoib_jax._storage import contents
from zoib_jax._storage.adaptations import adaptation_from_json, adaptation_to_json
from zoib_jax._storage.courses import course_from_json, course_to_json
from zoib_jax._storage.migrations import migrated
from zoib_jax._storage.old_formulas import old_formulas
from zoib_jax._storage.surveys import survey_from_json, survey_to_json
from zoib_jax._storage.texts import caution_from_json, caution_to_json, text_from_json, text_to_json
from zoib_jax._waves.course import Course

FORMAT = "zoib_jax.fit"
VERSION = 9


def family_to_json(family: Family) -> dict[str, Any]:
    fields = {f.name: getattr(family, f.name) for f in dataclasses.fields(family) if f.init}
    fields = {name: x for name, x in fields.items() if not isinstance(x, Unstated)}
    if "bounds" in fields:
        fields["bounds"] = [
            b if b is not None and math.isfinite(b) else None for b in fields["bounds"]
        ]
    name = type(family).__name__
    return {"class": name, "custom": built_in(name) is not type(family), "fields": fields}


def _family_from_json(saved: Mapping[str, Any], custom: Iterable[type[Family]]) -> Family:
    name = saved["class"]
    kind = {cls.__name__: cls for cls in custom}.get(name) if saved["custom"] else built_in(name)
    if kind is None:
        raise InputError(
            f"This fit uses the family {saved['class']!r}, which is not part of zoib_jax. Import "
            "its class and pass it: zj.load(path, families=[that class])."
        )
    fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved["fields"].items()}
    return kind(**fields)


def _fingerprint(study: Study) -> dict[str, Any]:
    """Enough of the designs to notice if a later library would build them differently."""
    designs = {}
    for p in study.predictors:
        numbers = np.concatenate([p.design.centre, p.design.scale, p.scale])
        designs[f"{p.model} {p.name}"] = {"columns": p.design.columns, "numbers": numbers}
        if p.shrunk:
            matrix = p.shrunk.design.factual
            designs[f"{p.model} {p.shrunk.name}"] = {
                "columns": list(map(str, range(p.shrunk_width))),
                "numbers": np.concatenate([matrix.mean(axis=0), matrix.std(axis=0)]),
            }
    return designs


def _column_to_json(name: str, column: pd.Series) -> dict[str, Any]:
    if not is_categorical(column):
        return {"name": name, "values": column.to_numpy()}
    levels = {"levels": list(map(plain, column.cat.categories)), "ordered": column.cat.ordered}
    return {"name": name, "codes": column.cat.codes.to_numpy(), **levels}


def _provenance_to_json(provenance: Provenance) -> dict[str, Any]:
    imputation = provenance.imputation
    patterns = [(text_to_json(arm), *rest) for arm, *rest in provenance.patterns]
    return provenance._asdict() | {
        "patterns": patterns,
        "imputation": imputation and imputation._asdict(),
        "surveys": list(map(survey_to_json, provenance.surveys)),
        "answers": [
            {k: x._asdict() for k, x in by_scale.items()} for by_scale in provenance.answers
        ],
    }


def _provenance_from_json(saved: Mapping[str, Any]) -> Provenance:
    return Provenance(**saved)._replace(
        sizes=tuple(saved["sizes"]),
        patterns=[Pattern(text_from_json(arm), *rest) for arm, *rest in saved["patterns"]],
        imputation=saved["imputation"] and Imputation(**saved["imputation"]),
        surveys=tuple(map(survey_from_json, saved["surveys"])),
        answers=tuple(
            {k: Answers(**x) for k, x in by_scale.items()} for by_scale in saved["answers"]
        ),
    )


def _terms_to_json(study: Study) -> dict[str, Any]:
    if isinstance(study, Course):
        return {"course": course_to_json(study)}
    adaptation = adaptation_to_json(study.adaptation)
    return {"formulas": in_text(study.formulas, study.names), "adaptation": adaptation}


def encode(fitted: Fitted) -> bytes:
    study, posterior, settings, cautions, refinement = fitted
    spec, frame, terms = study.specification, study.frame, _terms_to_json(study)
    if isinstance(study, Course):
        spec, frame = study.timeline.stated, study.people.frame
    index = frame.index
    content = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "specification": {name: x for name, x in vars(spec).items() if name != "stage"},
        "settings": settings._asdict(),
        **terms,
        "cautions": list(map(caution_to_json, cautions)),
        "refinement": refinement
        and refinement._asdict() | {"changes": list(map(text_to_json, refinement.changes))},
        "provenance": _provenance_to_json(study.provenance),
        "index": index.to_numpy() if index.dtype == np.int64 else [str(x) for x in index],
        "columns": [_column_to_json(str(name), column) for name, column in frame.items()],
        "designs": _fingerprint(study),
        "posterior": vars(posterior) | {"notes": list(map(text_to_json, posterior.notes))},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def convert(value: Any) -> Any:
            if isinstance(value, Family):
                return family_to_json(value)
            if isinstance(value, Waves):
                return {"$waves": vars(value)}
            if isinstance(value, np.generic):
                return plain(value)
            if not isinstance(value, np.ndarray):
                raise InputError(
                    f"Cannot save {value!r}. A family's fields must be numbers or text."
                )
            member = f"arrays/{len(archive.namelist())}.npy"
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, value, allow_pickle=False)
            return {"$array": [member]}

        archive.writestr("fit.json", json.dumps(content, default=convert, indent=1))
    return buffer.getvalue()


def read(path: str | os.PathLike[str], families: Iterable[type[Family]]) -> Fitted:
    path = existing_file(path)
    try:
        with zipfile.ZipFile(path) as archive, collect_warnings():
            content = migrated(contents.read(archive, FORMAT, VERSION))
            fitted = _decode(content, list(families))
    except InputError:
        raise
    except Exception as error:  # whatever an altered file may set off
        raise InputError(
            f"{str(path)!r} is truncated, damaged or not a saved fit ({error}). Copy it again from "
            "its source, or repeat the fit."
        ) from error
    if content.get("rules", VERSION) < 3:  # those releases gave no such warning
        cautions = list(unadjusted_exposures(fitted.study))
        issue(cautions)
        fitted.cautions.extend(cautions)
    return fitted


def _decode(content: Mapping[str, Any], families: list[type[Family]]) -> Fitted:
    saved = content["specification"]

    def with_families(given: Any) -> Any:
        if isinstance(given, list):
            return list(map(with_families, given))
        if not isinstance(given, dict):
            return given
        if given.keys() == {"class", "custom", "fields"}:
            return _family_from_json(given, families)
        if given.keys() == {"$waves"}:
            return Waves(**given["$waves"])
        return {name: with_families(value) for name, value in given.items()}

    def formulas(rows: Rows) -> Formulas:
        if "rules" in content:
            return old_formulas(rows, content["rules"])
        return from_text(content["formulas"], rows)

    converted = {k: with_families(saved[k]) for k in ("post_treatment", "mediator", "outcome")}
    converted["covariate_scales"] = tuple(with_families(saved.get("covariate_scales", [])))
    converted["waves"] = with_families(saved.get("waves"))
    converted["priors"] = tuple(priors.checked(*prior) for prior in saved["priors"])
    converted["added_terms"] = tuple(Key(*term) for term in saved.get("added_terms", ()))
    converted["mediator_blocks"] = tuple(map(tuple, saved.get("mediator_blocks", ())))
    specification = specify(**{**saved, **converted})
    columns = {
        c["name"]: c["values"]
        if "values" in c
        else pd.Categorical.from_codes(c["codes"], c["levels"], c["ordered"])
        for c in content["columns"]
    }
    provenance = _provenance_from_json(content["provenance"])
    frame = pd.DataFrame(columns, pd.Index(content["index"]))
    settings = Settings(**content["settings"])
    study: Study
    if specification.waves:
        study = course_from_json(content["course"], specification, frame, provenance, settings)
    else:
        roles(frame, specification)
        is_resampled = settings.inference == "bootstrap"
        chosen = (formulas, adaptation_from_json(content["adaptation"]))
        study = Study(specification, frame, provenance, settings.prior_scale, is_resampled, *chosen)
        _check_study(study)
    _check_true_scores(study, content["posterior"])
    study = study.with_true_scores(content["posterior"]["true_scores"])
    for name, now in _fingerprint(study).items():
        then = content["designs"].pop(name)
        # Earlier formats did not quote a column whose name is also that of another term.
        ours, theirs = ([x.replace("`", "") for x in design["columns"]] for design in (now, then))
        if ours != theirs or not np.allclose(now["numbers"], then["numbers"], 1e-8, 1e-12):
            raise ValueError(f"the design of {name} no longer matches the saved one")
    if content["designs"]:
        raise ValueError("it holds designs that its families lack")
    notes = list(map(text_from_json, content["posterior"]["notes"]))
    posterior = Posterior(**content["posterior"] | {"notes": notes})
    shapes = {f.column: (len(f.effects), len(f.levels)) for f in study.factors}
    if shapes != {name: draws["effects"].shape[2:] for name, draws in posterior.groups.items()}:
        raise ValueError("its random effects do not match its groups")
    cautions = [caution_from_json(saved, with_families) for saved in content["cautions"]]
    refinement = None
    if saved := content.get("refinement"):
        refinement = Refinement(list(map(text_from_json, saved["changes"])), saved["original"])
    return Fitted(study, posterior, settings, cautions, refinement)


def _check_true_scores(study: Study, posterior: Mapping[str, Any]) -> None:
    sizes = {
        x.model_of_errors: len(x.parameters.origin) for x in study.noisy.values() if x.parameters
    }
    others = {k: x for k, x in posterior["coefficients"].items() if k not in study.models}
    is_matched = sizes == {k: x["parameters"].shape[-1] for k, x in others.items()}
    if not is_matched or posterior["true_scores"].keys() != study.noisy.keys():
        raise ValueError("its true scores do not match its model")


def _check_study(study: Study) -> None:
    spec = study.specification
    for level in (spec.control, spec.treated):
        if level != match_level(level, study.frame[spec.treatment], "A saved treatment level", {}):
            raise ValueError("its treatment levels have another type than their column")
    if sum(map(len, study.mediator_blocks.values())) != len(study.mediators):
        raise ValueError("its blocks do not match its mediators")
    for variable in study.variables:
        if not variable.observation.is_possible.all():
            raise ValueError(f"{variable.column!r} lies outside its bounds")
    if not (study.sampling.weights > 0).all() or spec.control == spec.treated:
        raise ValueError("its weights or treatment levels are impossible")
    if study.sampling.units.min() < 0 or (spec.design_arguments and not study.sampling.is_survey):
        raise ValueError("its design does not match its rows")
    essential = filter(None, (spec.treatment, spec.cluster, *study.grouping, *study.covariates))
    in_order = all((a.seen >= b.seen).all() for a, b in itertools.pairwise(study.variables))
    if not in_order or study.frame[list(essential)].isna().any(axis=None):
        raise ValueError("it lacks values that its models need")
