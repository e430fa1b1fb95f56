"""A simulation study's folder: the description of the study, and a file for each replicate.

The description has a version. A setting that it lacks must be at its default, so a new setting
needs no new version. A change to a default, or to what is described, needs one, and a migration.
"""

import ast
import contextlib
import dataclasses
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from zoib_jax._base.errors import InputError
from zoib_jax._base.files import write_atomically

VERSION = 2
_DESCRIPTION = "study.json"


class Settings(NamedTuple):
    """Named values, such as the fields of a family or the arguments of a call."""

    kind: str
    values: Mapping[str, Any]
    defaults: Mapping[str, Any]


def read_replicates(folder: Path, count: int) -> dict[int, dict[str, Any]]:
    files = {number: folder / f"{number}.json" for number in range(count)}
    return {number: _read(file) for number, file in files.items() if file.exists()}


def write_replicate(folder: Path, record: dict[str, Any]) -> None:
    write_atomically(folder / f"{record['replicate']}.json", json.dumps(record).encode())


def claim(folder: Path, facts: dict[str, Any], settings: dict[str, Any]) -> None:
    """Describe a study in its folder, or check that the description there is this study's.

    `facts` are plain JSON values, and `settings` are the objects that the user gave.
    """
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / _DESCRIPTION
    if not file.exists():
        described = {name: _described(value) for name, value in settings.items()}
        description = {"version": VERSION, **facts, **described}
        write_atomically(file, json.dumps(description, indent=1).encode())
    saved = _read(file)
    version = saved.get("version", 1)
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"{str(folder)!r} holds a study of a later release. Upgrade zoib_jax to resume it, or "
            "choose another directory."
        )
    if version == 1 and isinstance(saved.get("fit_options"), dict):
        saved = _from_version_1(saved, facts)
    changed = [name for name, value in facts.items() if saved.get(name) != value]
    changed += [name for name, value in settings.items() if not _matches(saved.get(name), value)]
    if changed:
        raise InputError(
            f"{str(folder)!r} holds a study with different {', '.join(changed)}. Repeat the "
            "original call to resume it, or choose another directory."
        )


def _read(file: Path) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(content := json.loads(file.read_bytes()), dict):
            return content
    raise InputError(f"{str(file)!r} is damaged, or no part of a study. Delete or move it.")


def _as_settings(value: Any) -> Settings | None:
    if isinstance(value, Settings):
        return value
    if isinstance(value, dict):
        return Settings("dict", {repr(key): item for key, item in value.items()}, {})
    if not dataclasses.is_dataclass(value):
        return None
    fields = [field for field in dataclasses.fields(value) if field.repr]
    values = {field.name: getattr(value, field.name) for field in fields}
    return Settings(type(value).__name__, values, {field.name: field.default for field in fields})


def _described(value: Any) -> Any:
    if settings := _as_settings(value):
        values = {name: _described(item) for name, item in settings.values.items()}
        return {"kind": settings.kind, "values": values}
    if type(value) in (list, tuple):
        return [_described(item) for item in value]
    return repr(value)


def _matches(saved: Any, value: Any) -> bool:
    if isinstance(saved, list):
        if not isinstance(value, list | tuple) or len(saved) != len(value):
            return False
        return all(map(_matches, saved, value))
    if not isinstance(saved, dict):
        return saved == repr(value)
    settings = _as_settings(value)
    if settings is None or settings.kind != saved.get("kind"):
        return False
    defaults = {name: _described(default) for name, default in settings.defaults.items()}
    expected = {name: item for name, item in defaults.items() if name in settings.values}
    expected |= saved.get("values", {})
    return expected.keys() == settings.values.keys() and all(
        _matches(expected[name], item) for name, item in settings.values.items()
    )


def _from_version_1(saved: dict[str, Any], facts: Mapping[str, Any]) -> dict[str, Any]:
    """Version 1 held the `repr` of each setting, and wrote K=2 also where K was left out."""
    options = dict(saved["fit_options"])
    estimand = options.pop("estimand", "'effects'").strip("'")
    values = {name: _parsed(text) for name, text in options.items()}
    return saved | {
        "model": _parsed(saved.get("model", "")),
        "fit_options": {"kind": "fit", "values": values},
        "estimand": estimand,
        "K": None if saved.get("K") == 2 and facts["K"] is None else saved.get("K"),
    }


def _parsed(text: str) -> Any:
    """The description of the value that has this `repr`. The text is never run."""
    source = re.sub(r"[\w.]+\.<locals>\.", "", text)  # of a class defined in a function

    def described(node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple):
            return [described(item) for item in node.elts]
        if isinstance(node, ast.Dict):
            keys = [ast.get_source_segment(source, key) for key in node.keys if key]
            pairs = zip(keys, map(described, node.values), strict=False)
            return {"kind": "dict", "values": dict(pairs)}
        if isinstance(node, ast.Call) and node.keywords and not node.args:
            kind = ast.unparse(node.func).rpartition(".")[2]
            if kind != "Prior":  # which is a named tuple, and so is described by its repr
                values = {word.arg: described(word.value) for word in node.keywords}
                return {"kind": kind, "values": values}
        return ast.get_source_segment(source, node)

    try:
        return described(ast.parse(source, mode="eval").body)
    except SyntaxError:
        return text
