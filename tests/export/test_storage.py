import contextlib
import functools
import io
import json
import operator
import pathlib
import zipfile

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import given, settings
from hypothesis import strategies as st

import zoib_jax as zj

SAVED = pathlib.Path(__file__).parents[1] / "saved"


def test_a_saved_fit_is_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.zoib")
    again = zj.load(tmp_path / "fit.zoib")
    assert [file.name for file in tmp_path.iterdir()] == ["fit.zoib"]
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.data, fit.data)
    for result in ("effects", "coefficients", "diagnostics", "check"):
        pd.testing.assert_frame_equal(getattr(again, result)().draws, getattr(fit, result)().draws)


@pytest.mark.parametrize("name", sorted(file.stem for file in SAVED.glob("*.zoib")))
def test_released_files_still_open(name):
    """These files and their answers are never regenerated."""
    fit, expected = (
        zj.load(SAVED / f"{name}.zoib"),
        json.loads((SAVED / f"{name}.json").read_text()),
    )
    assert [fit.control, fit.treated, len(fit.data)] == expected["study"]
    np.testing.assert_allclose(
        fit.coefficients().summary()["estimate"], expected["coefficients"], rtol=1e-8
    )
    with worlds.unwarned():
        effects = (fit.interventional_effects if "several" in name else fit.effects)(K=2)
    np.testing.assert_allclose(effects.summary()["estimate"], expected["effects"], rtol=1e-3)


def edited(tmp_path, edit, name="version-1-nuts"):
    with (
        zipfile.ZipFile(SAVED / f"{name}.zoib") as old,
        zipfile.ZipFile(tmp_path / "new.zoib", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        members = {name: old.read(name) for name in old.namelist()}
        content = json.loads(members["fit.json"])
        edit(content, members)
        for name, value in {**members, "fit.json": json.dumps(content)}.items():
            new.writestr(name, value)
    return tmp_path / "new.zoib"


def test_damaged_and_newer_files_are_refused(tmp_path):
    whole = (SAVED / "version-1-nuts.zoib").read_bytes()
    for content in (
        b"",
        whole[: len(whole) // 2],
        whole[:-9],
        whole[:900] + b"damage" + whole[906:],
    ):
        (tmp_path / "cut.zoib").write_bytes(content)
        with pytest.raises(zj.InputError, match="truncated, damaged"):
            zj.load(tmp_path / "cut.zoib")
    with pytest.raises(zj.InputError, match="version 99.*Upgrade"):
        zj.load(edited(tmp_path, lambda content, _: content.update(version=99)))


def test_loading_runs_no_code(tmp_path):
    marker = tmp_path / "ran"

    def formula(content, _):
        content["specification"]["outcome"]["fields"]["phi"] = f"~ I(open({str(marker)!r}, 'w'))"

    def pickled(_, members):
        stream = io.BytesIO()
        np.save(stream, np.array([{}], object))
        members["arrays/0.npy"] = stream.getvalue()

    def imported(content, _):
        content["specification"]["outcome"]["class"] = "load"

    for edit, message in (
        (formula, "cannot be honoured"),
        (pickled, "allow_pickle"),
        (imported, "not part of"),
    ):
        with pytest.raises(zj.InputError, match=message):
            zj.load(edited(tmp_path, edit))
    assert not marker.exists()


def test_an_interrupted_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "fit.zoib").write_text("earlier")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path / "fit.zoib")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_bare_power_in_a_version_1_file_keeps_its_old_meaning(tmp_path):
    def with_power(content, _):
        content["specification"]["outcome"]["fields"]["formula"] += " + m**2"

    old = zj.load(SAVED / "version-1-nuts.zoib").coefficients().draws
    pd.testing.assert_frame_equal(zj.load(edited(tmp_path, with_power)).coefficients().draws, old)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda old: npy(np.zeros(10**7)), "disagree with the rest"),
        (lambda old: npy(np.load(io.BytesIO(old)).astype(str)), "disagree with the rest"),
        (
            lambda old: old.replace(b"(119,), }" + b" " * 9, b"(119000000000,), }"),
            "not the size of its header",
        ),
        (lambda old: old + bytes(10**7), "not the size of its header"),
    ],
)
def test_parts_that_disagree_are_refused_before_they_are_unpacked(
    tmp_path, monkeypatch, change, message
):
    file = edited(
        tmp_path,
        lambda _, members: members.update({"arrays/0.npy": change(members["arrays/0.npy"])}),
    )
    monkeypatch.setattr(np.lib.format, "read_array", lambda *_, **__: pytest.fail("unpacked"))
    with pytest.raises(zj.InputError, match=message):
        zj.load(file)


def test_a_swollen_description_is_refused(tmp_path):
    with pytest.raises(zj.InputError, match="unpacks to far more"):
        zj.load(edited(tmp_path, lambda content, _: content.update(cautions=[" " * 2**25])))


def paths(value, above=()):
    yield above
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 3)):
            yield from paths(value[key], (*above, key))


@settings(max_examples=250)
@given(st.sampled_from(sorted(file.stem for file in SAVED.glob("*.zoib"))), st.data())
@pytest.mark.slow
def test_an_altered_file_is_refused_or_works(tmp_path_factory, name, data):
    values = [None, -1, 0, 7, 10**12, 0.5, True, "x", "", [], {}, [1], {"$array": ["arrays/1.npy"]}]

    def alter(content, members):
        *above, last = data.draw(st.sampled_from(list(paths(content))[1:]))
        owner = functools.reduce(operator.getitem, above, content)
        if data.draw(st.booleans()):
            owner[last] = data.draw(st.sampled_from(values))
        else:
            del owner[last]

    try:
        fit = zj.load(edited(tmp_path_factory.getbasetemp(), alter, name))
    except zj.InputError:
        return
    assert "Rows: " in repr(fit)
    assert np.isfinite(fit.coefficients().summary()["estimate"]).all()
    with worlds.unwarned(), contextlib.suppress(zj.InputError):
        assert np.isfinite(fit.mediator_effect().draws).all(axis=None)
