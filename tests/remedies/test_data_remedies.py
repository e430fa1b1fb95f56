"""Each change that a warning about the data suggests is accepted, and ends that warning."""

import advice
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import worlds
from numpyro.distributions import Normal

import zoib_jax as zj

pytestmark = pytest.mark.slow

G = zj.Gaussian
NORMAL = {"mediator": G("m"), "outcome": G("y"), "covariates": ["x"]}
BOOTSTRAP = {"inference": "bootstrap"}
ROW = np.arange(worlds.ROWS)


def table():
    data, rng = worlds.rows(), np.random.default_rng(1)
    data["m"] = 0.5 * data.a + rng.normal(size=worlds.ROWS)
    data["y"] = 0.4 * data.m + rng.normal(size=worlds.ROWS)
    return data.assign(w=rng.normal(size=worlds.ROWS), g=ROW // 10)


def in_groups():
    """Whole groups are treated, and have effects of their own."""
    effects = np.random.default_rng(2).normal(size=(2, 60))[:, DATA.g]
    return DATA.assign(a=DATA.g % 2, m=DATA.m + effects[0], y=DATA.y + effects[1])


DATA = table()
GROUPED = in_groups()
TIMES = DATA.assign(t=np.random.default_rng(3).exponential(6, worlds.ROWS), d=1)


def remedy_of(code, data, **arguments):
    """The remedy of a warning that the data draw before any sampling."""
    _, drawn = advice.warned(lambda: worlds.study(data, **NORMAL | arguments))
    return next(warning.remedy for warning in drawn if warning.code == code)


def as_csv(data, folder):
    data.to_csv(folder / "data.csv", index=False)
    return folder / "data.csv"


def survival(**settings):
    return NORMAL | {"outcome": zj.Survival("t", event="d", cuts=[], **settings)}


def test_a_guessed_encoding_is_confirmed(tmp_path):
    file = tmp_path / "data.csv"
    DATA.assign(town="Orléans").to_csv(file, index=False, encoding="cp1252")
    remedy = advice.follow("guessed_encoding", file, **NORMAL)
    assert (remedy.call, remedy.flags) == ("read_table", "--encoding cp1252")


def test_a_non_answer_is_read_as_missing(tmp_path):
    data = DATA.assign(x=DATA.x.mask(ROW < 9, 99))
    pyreadstat.write_sav(data, tmp_path / "d.sav", variable_value_labels={"x": {99: "Refused"}})
    remedy = advice.follow("non_answer", tmp_path / "d.sav", **NORMAL)
    assert remedy.python == "na_values={'x': [99]}"


def test_an_outlying_code_is_read_as_missing(tmp_path):
    data = DATA.assign(x=DATA.x.mask(ROW < 9, 999))
    advice.follow("outlying_values", as_csv(data, tmp_path), **NORMAL)
    assert not remedy_of("outlying_values", data.replace(999, 451)).changes


def test_a_code_among_the_arms_is_read_as_missing(tmp_path):
    file = as_csv(DATA.assign(a=DATA.a.mask(ROW < 9, -99)), tmp_path)
    advice.follow("missing_code_as_level", file, **NORMAL, control=0, treated=1)


def test_a_stray_level_is_read_as_missing(tmp_path):
    file = as_csv(DATA.assign(m=np.where(ROW < 9, 40, 1 + ROW // 2 % 3)), tmp_path)
    advice.follow("stray_level", file, **NORMAL | {"mediator": zj.Ordinal("m")})


def test_a_code_among_the_events_is_read_as_missing(tmp_path):
    file = as_csv(TIMES.assign(d=np.where(ROW < 9, 99, ROW % 5 > 0)), tmp_path)
    advice.follow("missing_code_as_event", file, **survival(horizon=6, censored=0, cause=1))


def test_more_missing_codes_keep_those_that_the_file_was_read_with(tmp_path):
    file = as_csv(DATA.assign(x=DATA.x.mask(ROW < 9, 999), y=DATA.y.mask(ROW == 20, -9)), tmp_path)
    remedy = remedy_of("outlying_values", zj.read_table(file, na_values=[-9]))
    assert remedy.flags == "--na -9 --na-in x 999"
    assert zj.read_table(file, **remedy.changes)[["x", "y"]].isna().sum().tolist() == [9, 1]


def test_the_control_is_confirmed():
    remedy = advice.follow("assumed_control", DATA.assign(a=DATA.a + 1), **NORMAL)
    assert remedy.flags == "--control 1"


def test_the_counted_level_is_confirmed():
    model = NORMAL | {"mediator": zj.Bernoulli("m")}
    remedy = advice.follow("assumed_success", DATA.assign(m=1 + (DATA.m > 0)), **model)
    assert remedy.python == "mediator=zj.Bernoulli('m', levels=[1, 2])"


def test_a_label_of_censoring_joins_the_censored_ones():
    data = TIMES.assign(d=np.resize(["Died", "Alive", "Died", "Lost", "Died"], worlds.ROWS))
    model = survival(horizon=6, censored="Lost", cause="Died")
    remedy = advice.follow("censoring_taken_for_event", data, **model)
    assert remedy.changes["outcome"].censored == ("Lost", "Alive")


def test_an_earlier_horizon_leaves_enough_at_risk():
    end = np.where(ROW < 12, 30, 2 + ROW / 300)
    data = TIMES.assign(t=np.minimum(TIMES.t, end), d=1 * (TIMES.t <= end))
    advice.follow("few_at_risk", data, **survival(horizon=5))


def test_a_later_start_has_enough_entries():
    entry = np.where(ROW < 6, 0, 1 + ROW / 7000)
    data = TIMES.assign(entry=entry, t=TIMES.t + entry)
    advice.follow("few_early_entries", data, **survival(horizon=6, entry="entry"))


@pytest.mark.parametrize(
    ("gaps", "options"),
    [
        ({"y": DATA.y.mask(ROW < 20)}, {}),
        ({"x": DATA.x.mask(ROW < 20), "w": 1 + ROW % 3}, BOOTSTRAP | {"weights": "w"}),
    ],
)
def test_incomplete_rows_are_modelled(gaps, options):
    advice.follow("rows_dropped", DATA.assign(**gaps), **NORMAL, **options, missing="drop")


def test_the_use_of_incomplete_rows_is_confirmed():
    remedy = advice.follow("missing_values", DATA.assign(y=DATA.y.mask(ROW < 20)), **NORMAL)
    assert remedy.flags == "--missing model"


def test_imputation_is_not_offered_where_it_would_be_refused():
    data = DATA.assign(x=DATA.x.mask(ROW < 20))
    assert "missing=" not in remedy_of("rows_dropped", [data] * 2)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({}, "groups='g'"),
        (BOOTSTRAP, "cluster='g'"),
        (
            {"outcome": G("y ~ a + m + x")},
            "groups='g', outcome=zj.Gaussian('y ~ a + m + x + (1 | g)')",
        ),
    ],
)
def test_groups_are_allowed_for(options, code):
    assert advice.follow("unmodelled_groups", GROUPED, **NORMAL | options).python == code


def test_a_second_grouping_joins_the_first():
    remedy = remedy_of("unmodelled_groups", GROUPED.assign(item=ROW % 10), groups="item")
    assert remedy.python == "groups=['item', 'g']"


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (GROUPED.set_index("g"), {}),
        (GROUPED.assign(g=GROUPED.g.mask(ROW < 5)), {}),
        (GROUPED.assign(y=GROUPED.groupby("g").y.transform("mean")), {}),
        (GROUPED.assign(x=DATA.x.mask(ROW < 5)), {"missing": "model", "auxiliary": ["g"]}),
    ],
    ids=["index", "gaps", "outcome of groups", "auxiliary"],
)
def test_groups_that_a_fit_could_not_take_bring_no_change(data, options):
    assert not remedy_of("unmodelled_groups", data, **options).changes


def test_a_group_s_mean_gives_way_to_correlated_effects():
    data = GROUPED.assign(mean=GROUPED.groupby("g").m.transform("mean"))
    model = NORMAL | {"covariates": ["x", "mean"]}
    remedy = advice.follow("group_mean_covariate", data, **model, groups="g")
    assert remedy.changes == {"covariates": ["x"], "correlate_groups": True}
    remedy = advice.follow("group_mean_covariate", data, **model, **BOOTSTRAP, cluster="g")
    assert remedy.changes == {"covariates": ["x"]}


@pytest.mark.parametrize(
    ("column", "options", "formula"),
    [
        (DATA.m**2, {}, "y ~ a + m + x + I(m**2)"),
        (DATA.m**2, {"groups": "g"}, "y ~ a + m + x + I(m**2) + (1 | g)"),
        (DATA.m**2, {"mediator": G("m ~ a + x + c")}, "y ~ a + m + x + I(m**2)"),
        (pd.qcut(DATA.m, 3, labels=False), {}, "y ~ a + x + bs(m, df=4)"),
    ],
    ids=["square", "groups", "written", "spline"],
)
def test_a_derived_covariate_gives_way_to_its_term(column, options, formula):
    model = NORMAL | {"covariates": ["x", "c"]} | options
    remedy = advice.follow("derived_covariate", DATA.assign(c=column), **model)
    assert remedy.changes["outcome"].formula == formula


@pytest.mark.parametrize(
    "options", [{"moderators": ["c"]}, {"priors": {("outcome", "mu", "c"): Normal()}}]
)
def test_a_derived_covariate_that_other_arguments_name_brings_no_change(options):
    data = DATA.assign(c=DATA.m**2)
    assert not remedy_of("derived_covariate", data, covariates=["c"], **options).changes


def test_a_covariate_derived_from_one_that_is_set_gives_way_to_its_term():
    advice.follow(
        "derived_from_set_covariate",
        DATA.assign(c=DATA.x**2),
        lambda fit: fit.effects(2, at={"x": 1}),
        **NORMAL | {"covariates": ["x", "c"]},
    )


@pytest.mark.parametrize(
    "outcome",
    [G("y ~ a + m:x + x"), G("y ~ a + m:x + x + (1 | g)"), G("y", sigma="~ a:x")],
    ids=["mean", "groups", "spread"],
)
def test_a_main_term_is_added(outcome):
    remedy = advice.follow("no_main_term", DATA, **NORMAL | {"outcome": outcome})
    assert ("(1 | g)" in remedy) == ("(1 | g)" in outcome.formula)


def test_a_later_model_adjusts_for_an_exposure():
    rng = np.random.default_rng(4)
    data = DATA.assign(days=rng.uniform(1, 3, worlds.ROWS))
    data["m"] = rng.poisson(2 * data.days)
    model = {"mediator": zj.Poisson("m", exposure="days"), "outcome": G("y ~ a + m + x")}
    advice.follow("unadjusted_exposure", data, **NORMAL | model)


def test_an_implausible_scale_of_replicate_weights_is_corrected():
    replicates = {f"r{k}": (DATA.g % 30 != k) * 30 / 29 for k in range(30)}
    design = {"weights": "w", "replicate_weights": "r*", "replicate_scale": 1 / 30}
    data = DATA.assign(w=1.0, **replicates)
    remedy = advice.follow("implausible_replicate_scale", data, **NORMAL, **design)
    assert remedy.flags == "--replicate-scale 0.97"
