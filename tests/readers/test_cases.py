"""Files as packages really write them. All are variants of `clean.csv`, which is simulated.

Those that R wrote come from `files/make.R`.
"""

import pathlib
import re

import numpy as np
import pandas as pd
import pytest
import worlds

import zoib_jax as zj

FILES = pathlib.Path(__file__).parent / "files"
CLEAN = pd.read_csv(FILES / "clean.csv")
MODEL = {"treatment": "treat", "mediator": zj.ZOIB("m", (1, 5)), "outcome": zj.ZOIB("y", (1, 5))}


def read(name, **options):
    return zj.read_table(FILES / name, **options)


def study(data, **options):
    data = read(data) if isinstance(data, str) else data
    return worlds.study(data, **{**MODEL, "covariates": ["age"], **options})


@pytest.mark.parametrize(
    "name",
    "integer64.rds qualtrics.csv surveymonkey_matrix.csv paragraphs.csv write_table.txt "
    "scaled_column.rds string_user_missing.rds workspace_function.RData one_bad_date.sav "
    "latin1_label.xpt odd_columns.rds workspace.RData escaped_quotes.txt haven.sas7bdat".split(),
)
def test_the_clean_data(name):
    np.testing.assert_allclose(study(name).frame[list(CLEAN)], CLEAN)


def test_what_the_odd_columns_of_an_r_table_become():
    data = read("odd_columns.rds")
    assert data["big"].iloc[1] == 1234567890123456790
    assert data["bare"].tolist()[:2] == ["North", "South"]
    assert data["spss"].value_counts(dropna=False).tolist() == [40, 40, 40]
    assert data["with_na_level"].isna().sum() == 40
    assert data["ordered"].cat.categories.tolist() == ["low", "mid", "high"]
    assert data["day"].iloc[1] == pd.Timestamp("2020-01-02")
    assert data["latin"].iloc[0] == "café"
    assert read("escaped_quotes.txt")["text"][0] == 'say "hi", then; go'
    for name, what in [
        ("matrix", "a matrix"),
        ("table", "a table"),
        ("functions", "a list"),
        ("raw", "a list"),
        ("bad_day", "dates"),
    ]:
        with pytest.raises(zj.InputError, match=f"'{name}' holds {what}"):
            study(data, covariates=[name])
    with pytest.raises(zj.InputError, match="'visit' holds dates of which some are impossible"):
        study("one_bad_date.sav", covariates=["visit"])


def test_variable_labels_reach_the_saved_fit_and_its_description(tmp_path):
    assert read("odd_columns.rds").attrs["variable_labels"] == {"spss": "Any use"}
    assert read("latin1_label.xpt").attrs["variable_labels"] == {"age": "Level (µg/L)"}
    assert "Rate these - Item B" in read("surveymonkey_matrix.csv")
    worlds.pinned(study("qualtrics.csv")).save(tmp_path / "fit.zoib")
    assert "Label of m: First score" in repr(zj.load(tmp_path / "fit.zoib"))


@pytest.mark.parametrize("code", [[9], 9, ["9"], ["Don't know"], {"y": [9]}])
def test_na_values_reach_labelled_columns(code):
    data = read("na_values_ignored.rds", na_values=code)
    with pytest.warns(zj.AnalysisWarning, match="10 of 120 rows have missing"):
        assert study(data, outcome=zj.Ordinal("y")).outcome.family.scores[-1] == 5


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        (
            "labelled_refused_age.dta",
            {},
            r"'age' is labelled 'Refused'.*na_values=\{'age': \[999\]",
        ),
        ("na_values_ignored.rds", {"outcome": zj.Gaussian("y")}, "'y' is labelled .Don't know"),
        ("one_code_unlabelled.sav", {"covariates": ["x"]}, "'x' have labels, but 4 has none"),
    ],
)
def test_warnings(name, options, message):
    assert re.search(message, worlds.caught(lambda: study(name, **options))[1])


def test_a_labelled_code_for_missing_is_no_level():
    with worlds.unwarned(), pytest.raises(zj.InputError, match="'y' holds .Don't know.*na_values"):
        study("na_values_ignored.rds", outcome=zj.Ordinal("y"))


def test_a_partly_labelled_column_is_quiet_as_a_factor():
    formulas = {
        "mediator": zj.Gaussian("m ~ treat + C(x)"),
        "outcome": zj.Gaussian("y ~ treat + m"),
    }
    studied = study("one_code_unlabelled.sav", covariates=[], **formulas)
    assert len(studied.variables[0].regression.predictors["mu"].design.columns) == 5


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("one_decimal_comma.csv", {"covariates": ["x"]}, r"'1,450' \(rows 3\)"),
        ("multi_select.csv", {"covariates": ["x"]}, "'1,3', '2,4'"),
        ("none_means_zero.csv", {"covariates": ["x"]}, "holds 'None'"),
        ("dotted_cluster_ids.csv", {"covariates": ["site"]}, "'1.1', '1.10'.*category"),
        ("percent_format.xlsx", {"outcome": zj.ZOIB("y", (0, 100))}, "formatted as percentages"),
        ("two_members.xpt", {}, "'MAIN', 'OTHER'.*table="),
        ("mids.rds", {}, r"mice::complete\(imp, 'long'\)"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(zj.InputError, match=message):
        study(name, **options)


def test_right_values():
    assert study("dotted_cluster_ids.csv", cluster="site").sampling.clusters.max() == 23
    assert read("label_leak.rds")["x_num"].dtype == float
    assert read("percent_text.csv")["y"].tolist()[:3] == [23, 60, 0]
    assert study("percent_format.xlsx", outcome="y").outcome.y.max() == 1
    assert [len(read("two_members.xpt", table=name)) for name in ("MAIN", "OTHER")] == [120, 60]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("stacked_imputations.sav", 5),
        ("list_of_imputations.rds", 2),
        ("mild.rds", 3),
        ("mice_long.rds", 3),
    ],
)
def test_imputations_are_never_more_people(name, count):
    assert study(name).provenance.sizes == (120,) * count


@pytest.mark.parametrize("form", ["flong", "mlong", "wide", "home-made"])
def test_stata_s_forms_and_a_home_made_one(form):
    holes = CLEAN.index < 10
    filled = [CLEAN.assign(y=CLEAN.y.mask(holes, value)) for value in (2.0, 3.0)]
    original = CLEAN.assign(y=CLEAN.y.mask(holes), _mi_miss=1 * holes)
    parts = [original, *(part[holes] if form == "mlong" else part for part in filled)]
    data = pd.concat([part.assign(_mi_m=k, _mi_id=part.index) for k, part in enumerate(parts)])
    if form == "wide":
        data = original.assign(_1_y=filled[0].y, _2_y=filled[1].y)
    if form == "home-made":
        data = pd.concat([part.assign(imputation=k) for k, part in enumerate(filled, 1)])
    np.testing.assert_array_equal(study(data).frame[list(CLEAN)], pd.concat(filled))
    assert study(CLEAN.assign(imp=1 + CLEAN.index // 60)).provenance.sizes == (120,)


def test_codes_work_wherever_labels_do(tmp_path):
    data = read("codes_as_arguments.sav")
    codes = data.x.map(data.attrs["value_codes"]["x"]).to_numpy(float)
    assert study(data, control=1).specification.control == "Workshop"
    assert study(data, control="0").specification.control == "Booklet"
    ordinal = study(data, outcome=zj.Ordinal("x", levels=[1, 2, 3, 4, 5]))
    np.testing.assert_array_equal(ordinal.outcome.y, (codes - 1) / 4)

    outcome = zj.Gaussian("y ~ treat + m + center(x) + I(x == 'Never') + I(treat * x)")
    studied = study(data, mediator=zj.Gaussian("m"), outcome=outcome, covariates=[])
    design = studied.outcome.regression.predictors["mu"].design
    expected = [codes - codes.mean(), codes == 1, CLEAN.treat * codes]
    np.testing.assert_allclose(
        (design.factual * design.scale + design.centre).T[3:], expected, atol=1e-12
    )

    pinned = worlds.pinned(studied)
    pinned._posterior.coefficients["outcome"]["mu"][..., -1] = design.scale[-1] / CLEAN.y.std()
    pinned.save(tmp_path / "fit.zoib")
    fit = zj.load(tmp_path / "fit.zoib")
    for options in (
        {"at": {"x": 4}},
        {"where": {"x": [4]}},
        {"newdata": {"x": [4]}},
        {"at": {"x": "Often"}},
    ):
        assert fit.effects(**options).draws["tau"].mean() == pytest.approx(4, abs=1e-5)
    assert fit.effects(control=1, at={"x": 2}).draws["tau"].mean() == pytest.approx(-2, abs=1e-5)
