"""Open a saved fit's archive. Its parts must agree before any array is unpacked."""

import json
import math
import zipfile
from typing import Any, NamedTuple

import numpy as np

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError
from zoib_jax._inference.nuts.chains import STATISTICS
from zoib_jax._storage.surveys import expect_arrays

_SMALL = 2**24  # bytes of JSON that need no excuse
_MOST_COMPRESSION = 100  # of more JSON than that; row labels reach about 20
_MOST_SWEEPS = 1000  # for each imputed data set


class _Array(NamedTuple):
    """An array of which only the header has been read."""

    member: str
    shape: tuple[int, ...]
    dtype: np.dtype


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def read(archive: zipfile.ZipFile, format_name: str, newest: int) -> dict[str, Any]:
    entry = archive.getinfo("fit.json")
    _require(
        entry.file_size <= max(_SMALL, _MOST_COMPRESSION * entry.compress_size),
        "its description unpacks to far more than a fit's",
    )
    with archive.open(entry) as stream:
        text = stream.read(entry.file_size)  # never more than it declares
    header = json.loads(text)
    _require(
        header["format"] == format_name and _is_count(header["version"]), "its format is unknown"
    )
    if header["version"] > newest:
        raise InputError(
            f"This fit was saved in format version {header['version']} by a newer zoib_jax; this "
            f"release reads up to version {newest}. Upgrade zoib_jax."
        )
    arrays: dict[str, _Array] = {}

    def header_of(saved: dict[str, Any]) -> Any:
        if not isinstance(saved.get("$array"), list):
            return saved
        (member,) = saved["$array"]
        _require(member not in arrays, "it uses an array twice")
        return arrays.setdefault(member, _header(archive, member))

    _check(json.loads(text, object_hook=header_of), arrays)

    def unpacked(saved: dict[str, Any]) -> Any:
        if not isinstance(saved.get("$array"), list):
            return saved
        with archive.open(saved["$array"][0]) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    content = json.loads(text, object_hook=unpacked)
    _check_values(content)
    return content


def _header(archive: zipfile.ZipFile, member: str) -> _Array:
    with archive.open(member) as stream:
        _require(np.lib.format.read_magic(stream) == (1, 0), f"{member} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        _require(not dtype.hasobject, f"{member} holds objects, which need allow_pickle")
        size = stream.tell() + math.prod(shape) * dtype.itemsize
    _require(size == archive.getinfo(member).file_size, f"{member} is not the size of its header")
    return _Array(member, shape, dtype)


def _is_count(value: Any, least: int = 1) -> bool:
    return type(value) is int and value >= least


def _are_texts(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, str) for value in values)


def _check(content: dict[str, Any], arrays: dict[str, _Array]) -> None:
    unexplained = set(arrays)

    def expect(array: Any, shape: tuple[int, ...], kinds: str, what: str, size: int = 8) -> None:
        fits = isinstance(array, _Array) and array.shape == shape and array.dtype.kind in kinds
        _require(
            fits and (array.dtype.itemsize == size or kinds != "f"),
            f"{what} disagree with the rest",
        )
        unexplained.discard(array.member)

    settings, provenance, posterior = (content[k] for k in ("settings", "provenance", "posterior"))
    sizes = provenance["sizes"]
    chains = settings["chains"]
    draws = settings["draws"]
    counts = [*sizes, chains, draws, provenance["given"], *provenance["missing"].values()]
    _require(sizes and all(map(_is_count, counts)), "its counts are not whole numbers")
    _require(all(_is_count(settings[k], 0) for k in ("seed", "warmup")), "its seed is no number")
    _require(0 < settings["prior_scale"] < math.inf, "its prior is impossible")
    _require(provenance.get("rules", 1) in (1, 2, 3), "its rules for designs are unknown")
    rows = sum(sizes)
    parts = len(sizes)
    _require(rows <= min(provenance["given"], parts * limits.ROWS), "it has too many rows")
    expect(provenance["positions"], (rows,), "i", "the positions of its rows")
    if not (_are_texts(content["index"]) and len(content["index"]) == rows):
        expect(content["index"], (rows,), "i", "its row labels")
    for column in content["columns"]:
        key, kinds = ("values", "f") if "values" in column else ("codes", "i")
        expect(column[key], (rows,), kinds, f"the rows of {column['name']!r}")

    names = {column["name"] for column in content["columns"]}
    for _, columns, count in provenance.get("patterns", ()):
        known = _are_texts(columns) and set(columns) <= names
        _require(known and _is_count(count), "its patterns of missing values are unknown")
    _require(type(provenance.get("keeps_incomplete", False)) is bool, "its gaps are unexplained")
    if (imputation := provenance.get("imputation")) is not None:
        _require(len(set(sizes)) == 1 and imputation["traces"], "its imputations disagree")
        for name, filled in imputation["filled"].items():
            _require(name in names, "it has imputed a column that it lacks")
            expect(filled, (sizes[0],), "b", f"the imputed rows of {name!r}")
        shape = next(iter(imputation["traces"].values())).shape
        _require(
            len(shape) == 2 and math.prod(shape) <= _MOST_SWEEPS * parts, "it has too many sweeps"
        )
        for name, trace in imputation["traces"].items():
            expect(trace, shape, "f", f"the sweeps of the {name}")

    surveys = provenance.get("surveys", ())
    _require(len(surveys) in (0, 1 if imputation else parts), "its designs are too many or few")
    for survey in surveys:
        expect_arrays(survey, expect)

    resampled = settings["inference"] == "bootstrap"
    _require(resampled or not surveys, "it has a design without the bootstrap")
    _require(
        resampled or settings["inference"] in ("nuts", "chains", "samples"),
        "its inference is unknown",
    )
    width = 0
    places = {
        f"{model} {name}": (model, name)
        for model, draws in posterior["coefficients"].items()
        for name in draws
    }
    for name, design in content["designs"].items():
        model, parameter = places[name]
        columns = len(design["columns"])
        width += columns
        _require(design["numbers"].shape <= (2 * columns + 2,), f"the design of {name} is too long")
        expect(design["numbers"], design["numbers"].shape[:1], "f", f"the scales of {name}")
        shape = (parts * chains, draws, columns)
        expect(posterior["coefficients"][model][parameter], shape, "f", f"the draws of {name}")
        if resampled:
            expect(posterior["original"][model][parameter], (parts, columns), "f", "its estimates")
    for name, values in posterior.get("true_scores", {}).items():
        expect(values, (rows,), "f", f"the true scores of {name!r}")
    for by_scale in provenance.get("answers", ()):
        for name, answers in by_scale.items():
            height, items = answers["values"].shape
            shape = (min(height, provenance["given"]), min(items, limits.ITEMS))
            expect(answers["values"], shape, "f", f"the items of {name!r}")
    for model, by_name in posterior["coefficients"].items():
        if by_name.keys() == {"parameters"} and f"{model} parameters" not in content["designs"]:
            count = by_name["parameters"].shape[-1]
            width += count
            expect(by_name["parameters"], (parts * chains, draws, count), "f", f"the {model}")
            if resampled:
                expect(
                    posterior["original"][model]["parameters"], (parts, count), "f", f"the {model}"
                )
    for name, draws_of_factor in posterior.get("groups", {}).items():
        effects, cholesky = draws_of_factor["effects"], draws_of_factor["root"]
        count, groups = effects.shape[2:]
        _require(
            count <= limits.RANDOM_EFFECTS and groups <= rows,
            f"it has too many effects of {name!r}",
        )
        expect(effects, (parts * chains, draws, count, groups), "f", f"the effects of {name!r}", 4)
        expect(cholesky, (parts * chains, draws, count, count), "f", f"the spreads of {name!r}")
        width += count * groups
    _require(parts * chains * draws * width <= limits.STORED_VALUES, "it has too many draws")
    if resampled:
        expect(posterior["resample_keys"], (parts, draws, 2), "u", "its resamples")
    else:
        _require(posterior["original"] is posterior["resample_keys"] is None, "it mixes inferences")
    _require(
        set(posterior["statistics"]) <= set(STATISTICS),
        "its statistics are unknown",
    )
    for name, values in posterior["statistics"].items():
        expect(values, (len(posterior["blocks"]), parts * chains, draws), "f", f"its {name} values")
    _require(not unexplained, "it holds arrays that no fit has")

    refinement = content.get("refinement") or {"changes": [], "original": {}}
    for row in refinement["original"].values():
        _require([type(x) for x in row] == [float] * 4, "its original effects are not numbers")
    texts = [
        posterior["blocks"],
        [*provenance.get("labels", {}).values()],
        [provenance.get("unnamed", "")],
    ]
    if content["version"] < 6:  # later ones have pieces, which are checked as they are read
        texts += [refinement["changes"], content["cautions"], posterior["notes"]]
    _require(all(map(_are_texts, texts)), "its notes are not text")
    codes = (code for column in provenance.get("codes", {}).values() for code in column.values())
    _require(all(isinstance(code, float) for code in codes), "its value codes are not numbers")


def _check_values(content: dict[str, Any]) -> None:
    provenance, posterior = content["provenance"], content["posterior"]
    positions = provenance["positions"]
    _require(
        0 <= positions.min() <= positions.max() < provenance["given"], "its rows are misplaced"
    )
    for column in content["columns"]:
        present = np.isfinite(column["values"]) if "values" in column else column["codes"] >= 0
        gaps = np.isnan(column["values"]) if "values" in column else column["codes"] == -1
        may_lack = provenance.get("keeps_incomplete") and column["name"] in provenance["missing"]
        _require((present | (gaps & bool(may_lack))).all(), f"{column['name']!r} has gaps")
    for group in (
        posterior["coefficients"],
        posterior["original"] or {},
        posterior.get("groups", {}),
        {"true scores": posterior.get("true_scores", {})},
    ):
        finite = (np.isfinite(x).all() for draws in group.values() for x in draws.values())
        _require(all(finite), "its draws are incomplete")
