import contextlib
import functools
import io
import json
import operator
import pathlib
import re
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._analysis.fit import fitted
from zoib_jax._formulas import parsing

SAVED = pathlib.Path(__file__).parents[1] / "saved"
NAMES = sorted(file.stem for file in SAVED.glob("*.zoib"))


def test_a_saved_fit_is_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.zoib")
    again = zj.load(tmp_path / "fit.zoib")
    assert [file.name for file in tmp_path.iterdir()] == ["fit.zoib"]
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.data, fit.data)
    for result in ("effects", "coefficients", "diagnostics", "check"):
        pd.testing.assert_frame_equal(getattr(again, result)().draws, getattr(fit, result)().draws)


@pytest.mark.parametrize("name", NAMES)
def test_released_files_still_open(name, tmp_path):
    """These files and their answers are never regenerated."""
    fit, cautions = worlds.caught(lambda: zj.load(SAVED / f"{name}.zoib"))
    expected = json.loads((SAVED / f"{name}.json").read_text())
    assert ("does not adjust for 't'" in cautions) == (name == "version-2-exposure")
    assert [fit.control, fit.treated, len(fit.data)] == expected["study"]
    np.testing.assert_allclose(
        fit.coefficients().summary()["estimate"], expected["coefficients"], rtol=1e-8
    )
    if "terms" in expected:  # the earliest answers lack them
        terms = fit.coefficients().summary().index.get_level_values("term")
        assert list(terms) == expected["terms"]
    with worlds.unwarned():
        fit.save(tmp_path / "again.zoib")
        assert (
            zj.load(tmp_path / "again.zoib").coefficients().draws.equals(fit.coefficients().draws)
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_released_files_give_the_same_effects(name):
    with worlds.unwarned():
        fit = zj.load(SAVED / f"{name}.zoib")
        effects = (fit.interventional_effects if "several" in name else fit.effects)(K=2)
    expected = json.loads((SAVED / f"{name}.json").read_text())["effects"]
    np.testing.assert_allclose(effects.summary()["estimate"], expected, rtol=1e-3)
    for column, values in (
        json.loads((SAVED / f"{name}.json").read_text()).get("spread", {}).items()
    ):
        np.testing.assert_allclose(effects.summary()[column], values, rtol=1e-3)


def test_the_released_files_hold_every_function_that_a_formula_may_use():
    for version in (1, 2, 3, 4, 5, 6, 7, 8, 9):
        files = SAVED.glob(f"version-{version}-*.zoib")
        text = "".join(zipfile.ZipFile(file).read("fit.json").decode() for file in files)
        for name in (*parsing._FUNCTIONS, *(f".{method}" for method in parsing._METHODS)):
            if version >= 3 or name != "curve":
                assert re.search(rf"{re.escape(name)}[()]", text), (version, name)


def test_a_format_4_fit_keeps_its_event_codes_and_doubts_a_reversed_one():
    study = zj.load(SAVED / "version-4-labelled-causes.zoib")._study
    with worlds.unwarned():
        again = worlds.study(study.frame, mediator=zj.Bernoulli("m"), outcome=study.outcome.family)
    assert study.outcome.observation.censored == ("censored",)
    np.testing.assert_array_equal(
        again.outcome.event_time.follow_up.cause, study.outcome.event_time.follow_up.cause
    )
    with pytest.warns(zj.AnalysisWarning, match="took a 0 in 'CNSR' for a censored time"):
        zj.load(SAVED / "version-4-reversed.zoib")._population({})


def test_a_format_1_spline_can_be_fitted_again_as_it_was():
    study = zj.load(SAVED / "version-1-splines.zoib")._study
    again = worlds.study(
        study.frame,
        covariates=[],
        mediator=study.specification.mediator,
        outcome=study.specification.outcome,
    )
    for then, now in zip(study.designs, again.designs, strict=True):
        np.testing.assert_array_equal(then.factual, now.factual)


@functools.cache
def varied_table():
    rng, n = np.random.default_rng(0), 240
    table = worlds.standard_data(n).assign(
        z=np.where(np.arange(n) == 5, np.nan, rng.normal(size=n)),
        text=rng.choice(["p", "q", "é"], n),
        flag=rng.random(n) < 0.5,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(3, size=n), "D"),
        time=rng.uniform(1, 3, n),
        count=rng.poisson(3, n),
        item=pd.Categorical(
            rng.choice(["low", "mid", "top"], n), ["low", "mid", "high", "top"], True
        ),
        school=10**13 + np.arange(n) // 24,
        room=np.arange(n) // 6 % 4,
    )
    table["score"] = (rng.normal(size=10))[np.arange(n) // 24]
    return table.set_axis([f"row {k}" for k in range(n)])


@st.composite
def specifications(draw):
    def some(*options):
        return draw(st.lists(st.sampled_from(options), max_size=3, unique=True))

    def one(*options):
        return draw(st.sampled_from(options))

    def formula(column, *needed):
        terms = some("x", "z", "text", "flag", "day", "a:x", "cr(x, df=3)", "C(room)", "time**2")
        random = one(
            [],
            [],
            ["(1 | school)"],
            ["(1 + x || school)"],
            ["(0 + x | school)"],
            ["(1 | school/room)"],
        )
        return one(column, f"{column} ~ {' + '.join([*needed, *terms, *random])}")

    column, family = one(
        ("m", zj.Gaussian),
        ("m", functools.partial(zj.ZOIB, alpha="~ 1", gamma="~ 1", mu="~ a", phi="~ 1")),
        ("m", functools.partial(zj.Tobit, bounds=(0, None))),
        ("count", functools.partial(zj.Poisson, exposure="time")),
        ("item", zj.Ordinal),
        ("score", zj.Gaussian),
    )
    return {
        "mediator": family(formula(column, "a")),
        "outcome": zj.Gaussian(formula("y", "a", column)),
        "covariates": some("x", "z", "text", "flag", "day", "time"),
        "heterogeneous": one(False, False, True),
        "groups": one(None, None, "school"),
    }


@pytest.mark.slow
@settings(max_examples=70)
@given(specifications(), st.integers(1, 2), st.sampled_from([(0, 1), (False, True), ("no", "yes")]))
def test_whatever_fit_accepts_load_gives_back(tmp_path_factory, model, imputations, arms):
    """Effects follow from the draws and from what the kernels are given, so none is compiled."""
    table, file = varied_table(), tmp_path_factory.getbasetemp() / "any.zoib"
    table = table.assign(a=table.a.map(dict(enumerate(arms))))
    with worlds.unwarned():
        try:
            fit = worlds.arbitrary(worlds.study([table] * imputations, **model))
        except zj.InputError:
            assume(False)
        fit.save(file)
        again = zj.load(file)
        assert repr(again) == repr(fit)
        pd.testing.assert_frame_equal(again.coefficients().draws, fit.coefficients().draws)
        ours, theirs = (jax.tree.flatten(worlds.kernel_inputs(own)) for own in (fit, again))
    assert ours[1] == theirs[1]
    for left, right in zip(ours[0], theirs[0], strict=True):
        np.testing.assert_array_equal(left, right)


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


@settings(max_examples=120)
@given(st.sampled_from(NAMES), st.data())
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
        with worlds.unwarned():
            fit = zj.load(edited(tmp_path_factory.getbasetemp(), alter, name))
    except zj.InputError:
        return
    assert "Rows: " in repr(fit)
    assert np.isfinite(fit.coefficients().summary()["estimate"]).all()
    with worlds.unwarned(), contextlib.suppress(zj.InputError):
        assert np.isfinite(fit.mediator_effect().draws).all(axis=None)


def test_an_infinite_level_is_saved(data, tmp_path):
    doses = pd.Categorical(np.array([1, 2, np.inf])[data.index % 3])
    fit = worlds.arbitrary(worlds.study(data.assign(x=doses)))
    fit.save(tmp_path / "fit.zoib")
    pd.testing.assert_frame_equal(zj.load(tmp_path / "fit.zoib").data, fit.data)


def test_saved_warnings_keep_their_codes_and_remedies():
    cautions = {x.code: x for x in fitted(zj.load(SAVED / "version-6-warnings.zoib")).cautions}
    assert cautions["outlying_values"].columns == ("x",)
    assert cautions["outlying_values"].remedy.changes == {"na_values": {"x": [999]}}
    outcome = cautions["unadjusted_covariates"].remedy.changes["outcome"]
    assert outcome == zj.Gaussian("y ~ a + m + (1 | g) + x")


def test_saved_patterns_of_missing_values_take_labels(tmp_path):
    old = zj.load(SAVED / "version-4-dropout.zoib")
    old.save(tmp_path / "again.zoib")
    for fit in (old, zj.load(tmp_path / "again.zoib")):
        table = fit.missing_values().to_markdown({"a": "Therapy", ("a", 0): "usual"})
        assert "Therapy = usual" in table
