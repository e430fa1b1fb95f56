"""Conditions on arms, times, overlap and events hold for the question that is asked."""

import datetime
import inspect

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import given, settings
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._analysis.estimands import Estimands
from zoib_jax._analysis.reporting import where_supported
from zoib_jax._base.errors import collect_warnings
from zoib_jax._engine.event_times import risk_panels
from zoib_jax._results.estimates import record_of

ARMS = {"control": "usual", "treated": "A"}


def trial(n=600):
    rng, data = np.random.default_rng(0), worlds.rows(n)
    data["a"] = np.resize(["usual", "A", "B"], n)
    data["site"] = rng.choice(["early", "middle", "late"], n)
    data["m"] = rng.normal(size=n)
    return followed(data.assign(t=rng.exponential(6, n), d=1, entry=0.0), 8)


def followed(data, end):
    return data.assign(t=np.minimum(data.t, end), d=data.d * (data.t <= end))


DATA = trial()
IS_B, IS_LATE = DATA.a == "B", DATA.site == "late"


def fitted(data, event=(), **options):
    outcome = zj.Survival("t", **{"event": "d", "horizon": 6, "cuts": [], **dict(event)})
    model = {"mediator": zj.Gaussian("m"), "outcome": outcome, **ARMS, **options}
    return worlds.pinned(worlds.study(data, **model))


@pytest.fixture
def said(monkeypatch):
    """The warnings of a question, which is stopped before anything is computed."""

    def stop(*_):
        raise InterruptedError

    def ask(method, *positional, **options):
        with collect_warnings() as cautions, pytest.raises(InterruptedError):
            method.__wrapped__(method.__self__, *positional, **options)
        return "\n".join(cautions)

    monkeypatch.setattr("zoib_jax._checks.checker.Checker.checked", stop)
    return ask


@pytest.fixture(scope="module")
def short_arm(tmp_path_factory):
    """A loaded fit, in which B is followed for one year."""
    file = tmp_path_factory.mktemp("conditions") / "fit.zoib"
    fitted(followed(DATA, np.where(IS_B, 1, 8))).save(file)
    return zj.load(file)


def test_the_effect_on_a_mediator_needs_no_follow_up(short_arm, said):
    assert not said(short_arm.mediator_effect, treated="B")


OF_THE_OUTCOME = [name for name in vars(Estimands) if name[0] != "_" and name != "mediator_effect"]


@pytest.mark.parametrize("name", OF_THE_OUTCOME)
def test_no_estimand_answers_for_an_arm_beyond_its_follow_up(short_arm, name, monkeypatch):
    monkeypatch.setattr("zoib_jax._analysis.estimands.require_slopes", lambda _: None)
    monkeypatch.setattr(short_arm._study, "factors", [None] * (name == "slope_covariance"))
    method = getattr(short_arm, name)
    needed = {"column": "x"} if name == "moderation" else {}
    parameters = inspect.signature(method).parameters
    needed |= {"mediator": 0} if name in ("four_way", "controlled_direct_effects") else {}
    for side in {"control", "treated"} & set(parameters):
        with (
            worlds.unwarned(),
            pytest.raises(zj.InputError, match="rows with a = B, which ends at t = 1"),
        ):
            method(**needed, **{side: "B"})


def test_the_other_arms_and_earlier_times_are_still_answered(short_arm, said):
    with pytest.raises(zj.InputError, match=r"a = B.*values=\['A'\]"):
        short_arm.by_treatment()
    assert not said(short_arm.by_treatment, ["A"])
    assert not said(short_arm.effects_over_time, [0.5, 1], treated="B")
    with pytest.raises(zj.InputError, match="time, 2, lies beyond"):
        short_arm.effects_over_time([0.5, 2], treated="B")


def test_an_arm_s_observed_risks_end_with_its_follow_up(short_arm):
    time = short_arm._study.outcome.event_time
    panels = {x.arm: x for x in risk_panels(short_arm._engine, time, 4, 0)}
    assert [panels[f"a = {arm}"].times[-1] for arm in ("A", "B")] == pytest.approx([6, 1])
    *_, (name, risks) = panels["a = B"].statistics({})
    assert (name, risks[0]) == ("risk by 1", pytest.approx(np.mean(DATA.t[IS_B] <= 1), abs=0.002))


@pytest.mark.slow
def test_the_report_leaves_out_an_arm_that_it_cannot_answer_for(short_arm):
    with worlds.unwarned():
        (result,) = where_supported(short_arm.by_treatment, K=2)
        page = worlds.arbitrary(short_arm._study).report()
    assert list(result.summary().index.unique("treated")) == ["A"]
    assert record_of(result).cautions[0].startswith("No effects are given for a = B.")
    assert "No effects are given for a = B." in page
    assert "by_treatment(values=[&#39;A&#39;])" in page


@pytest.mark.parametrize(
    ("change", "event", "options", "words"),
    [
        ({"d": DATA.d * ~IS_B}, {}, {}, "No row with a = B has the event"),
        (
            {"entry": 3 * IS_B, "t": DATA.t + 3 * IS_B},
            {"entry": "entry"},
            {},
            "No row with a = B enters before entry = 3",
        ),
        ({"x": DATA.x.mask(IS_B)}, {}, {"missing": "model"}, "'x' is missing in every row with a"),
    ],
)
def test_another_arm_is_refused_as_the_fit_s_own_would_be(change, event, options, words):
    data = DATA.assign(**change)
    with pytest.raises(zj.InputError, match=words):
        fitted(data, event | {"start": 0}, treated="B", **options)
    with pytest.raises(zj.InputError, match=words):
        fitted(data, event, **options).effects(treated="B")


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (DATA, {}, ""),
        (DATA.assign(m=DATA.m + 6 * IS_B), {}, "a = B and usual barely overlap in the mediator"),
        (DATA.assign(x=DATA.x + 6 * IS_B), {}, "a = B and usual barely overlap in 'x'"),
        (DATA[~(IS_B & IS_LATE)], {"covariates": ["site"]}, "never occur with a = B: 'late'"),
        (followed(DATA, np.where(IS_B & (DATA.index > 30), 5, 8)), {}, "a = B remain at risk"),
        (
            DATA.assign(c=np.where(IS_B, -1 - DATA.index % 2, DATA.index // 6)),
            {"cluster": "c"},
            "a = B has only 2 of the clusters",
        ),
    ],
)
def test_another_arm_is_warned_of_as_the_fit_s_own_would_be(data, options, words, said):
    _, at_the_fit = worlds.caught(lambda: fitted(data, treated="B", **options))
    with worlds.unwarned():
        fit = fitted(data, **options)
    assert not said(fit.effects)
    for cautions in (at_the_fit, said(fit.effects, treated="B"), said(fit.by_treatment)):
        assert words in cautions if words else not cautions


def test_a_number_between_two_arms_is_no_arm():
    fit = fitted(DATA.assign(a=DATA.index % 3), control=0, treated=1)
    with pytest.raises(zj.InputError, match="knows nothing of 1.5"):
        fit.effects(treated=1.5)


def test_a_subgroup_is_refused_beyond_its_follow_up_however_it_is_chosen(said):
    fit = fitted(followed(DATA, np.where(IS_LATE, 1, 8)), moderators=["site"])
    for options in (
        {"where": {"site": "late"}},
        {"where": IS_LATE},
        {"at": {"site": "late"}},
        {"newdata": DATA[IS_LATE]},
    ):
        with pytest.raises(zj.InputError, match="among rows with site = late, which ends at t = 1"):
            fit.effects(**options)
        assert not said(fit.effects_over_time, [1], **options)
    with pytest.raises(zj.InputError, match=r"site = late.*values=\['early', 'middle'\]"):
        fit.moderation("site")
    for where in ({"site": "early"}, {"a": "A"}, DATA.a == "A", DATA.x > 0):
        assert not said(fit.effects, where=where)
    assert "rests largely on the model" in said(fit.effects, where=~IS_LATE & (DATA.index < 12))


def test_values_and_groups_that_were_followed_briefly_are_warned_of(said):
    data = followed(DATA, np.where(DATA.x > 0.8, 1, 8))
    fit = fitted(data, moderators=["x"])
    assert "among rows with x near 1.5" in said(fit.moderation, "x", [0, 1.5])
    assert not said(fit.moderation, "x", [-1, 0])
    doses = fitted(data.assign(a=data.x, x=data.x[::-1].array), control=-1, treated=0)
    assert "among rows with a near 1.5" in said(doses.by_treatment, [0, 1.5])
    groups = DATA.index // 30
    with worlds.unwarned():
        fit = fitted(followed(DATA, np.where(groups == 3, 1, 8)).assign(g=groups), groups="g")
    assert "extrapolation: 3." in said(fit.group_effects)


def test_arms_must_overlap_within_a_subgroup(said):
    data = DATA.assign(m=DATA.m + 6 * (IS_LATE & (DATA.a == "A")))[~(IS_B & IS_LATE)]
    with worlds.unwarned():
        fit = fitted(data, outcome=zj.Gaussian("t"), covariates=["site"])
    assert not said(fit.effects, where={"site": "early"})
    assert "site = late barely overlap in the" in said(fit.effects, where={"site": "late"})
    assert "a = B does not occur among" in said(fit.effects, where={"site": "late"}, treated="B")


def test_an_auxiliary_column_defines_no_population(said):
    data = DATA.assign(later=1 * (DATA.t + DATA.m > 4), score=DATA.t + DATA.x)
    fit = fitted(data, outcome=zj.Gaussian("t"), missing="model", auxiliary=["later", "score"])
    for ask in (
        lambda: fit.effects(where={"later": 1}),
        lambda: fit.robust_effects(where={"later": 1}),
        lambda: fit.effects(at={"later": 1}),
        lambda: fit.moderation("later"),
    ):
        with pytest.raises(zj.InputError, match="'later' is an auxiliary column"):
            ask()
    assert "by their 'later', which may come after" in said(fit.effects, where=data.later == 1)
    assert "by their 'score'" in said(fit.effects, where=data.score.between(2, 6))
    assert "by their 'd', which comes after" in said(fitted(DATA).effects, where=DATA.d == 1)
    assert not said(fit.effects, where=data.x > 0)


def in_episodes(people, length):
    rows = people.loc[people.index.repeat(np.ceil((people.t - people.entry) / length))]
    rows = rows.assign(entry=rows.entry + length * rows.groupby(level=0).cumcount())
    return followed(rows, rows.entry + length).rename_axis("id").reset_index()


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (in_episodes(DATA, 1), "same 'id' stop"),
        (in_episodes(DATA, 7.5).sample(frac=1, random_state=0), "same 'id' stop"),
        (in_episodes(DATA.assign(entry=DATA.t / 3), 0.7), "same 'id' stop"),
        (in_episodes(DATA, 2).drop(columns="id"), "same 'x' stop"),
        (
            in_episodes(DATA.round({"x": 0, "m": 0}), 2).drop(columns="id"),
            "same values in the model stop",
        ),
    ],
)
def test_start_and_stop_rows_are_refused(rows, words):
    with worlds.unwarned(), pytest.raises(zj.InputError, match=f"{words}.*one row"):
        fitted(rows, {"entry": "entry"})


def test_rows_that_start_on_the_next_day_are_refused():
    rows = in_episodes(DATA, 2)
    rows["entry"] += (rows.entry > 0) / 365
    with worlds.unwarned(), pytest.raises(zj.InputError, match="same 'id' stop"):
        fitted(rows[rows.t > rows.entry], {"entry": "entry"})


def test_start_and_stop_rows_are_refused_without_entry_too():
    with worlds.unwarned(), pytest.raises(zj.InputError, match=r"Rows start \('tstart'\)"):
        fitted(in_episodes(DATA, 2).rename(columns={"entry": "tstart"}))


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([2, 4, 30]))
def test_delayed_entry_in_whole_years_is_not_taken_for_them(seed, waves):
    rng, n = np.random.default_rng(seed), len(DATA)
    entry = rng.integers(waves, size=n)
    data = DATA.round({"x": 0, "m": 0}).assign(
        entry=entry,
        t=entry + rng.integers(1, 9, n),
        d=rng.integers(2, size=n),
        household=rng.integers(n, size=n),
    )
    with worlds.unwarned():
        assert len(fitted(data, {"entry": "entry", "horizon": 6 + waves / 2}).data) == n


def test_a_horizon_in_the_wrong_unit_is_warned_of(said):
    days = DATA.assign(t=365 * DATA.t)
    horizon = 1.001 * days.t[~IS_B].nsmallest(2).max()
    with pytest.warns(zj.AnalysisWarning, match=r"Only 2 of the \d+ events come by the horizon"):
        fitted(days, {"horizon": horizon})
    fit = fitted(days, {"horizon": 365})
    assert "Only 2 of the" in said(fit.effects_over_time, [horizon])
    assert not said(fit.effects_over_time, [horizon, 365])


DAYS = DATA.assign(t=np.ceil(365 * DATA.t) + 2, entry=DATA.index % 2 * 1.5)
TIMEDELTAS = DAYS.assign(**{k: pd.to_timedelta(DAYS[k], "D") for k in ("t", "entry")})


@pytest.fixture(scope="module")
def in_days():
    return fitted(DAYS, {"horizon": 1820, "entry": "entry", "cuts": [100, 500]})


@pytest.mark.parametrize(
    "horizon", [1820, pd.Timedelta(weeks=260), datetime.timedelta(1820), np.timedelta64(43680, "h")]
)
@pytest.mark.parametrize("dtype", ["timedelta64[s]", "duration[ms][pyarrow]", object])
def test_timedeltas_are_counted_in_days(horizon, dtype, in_days):
    cuts = [pd.Timedelta(days=100), 500]
    data = TIMEDELTAS.astype({"t": dtype})
    fit = fitted(data, {"horizon": horizon, "entry": "entry", "cuts": cuts})
    np.testing.assert_allclose(
        fit._study.outcome.observation.scored, in_days._study.outcome.observation.scored
    )
    assert "Survival from 0 to 1820 days" in repr(fit)


def test_a_timedelta_needs_a_column_with_a_unit(tmp_path, said):
    year = pd.Timedelta(days=365)
    fitted(TIMEDELTAS, {"horizon": year}).save(tmp_path / "fit.zoib")
    fit = zj.load(tmp_path / "fit.zoib")
    with pytest.raises(zj.InputError, match="time, 3650 days, lies beyond"):
        fit.effects_over_time(np.array([1, 3650], "timedelta64[D]"))
    assert len(fitted(fit.data, outcome=fit._study.specification.outcome).data) == len(DATA)
    with pytest.raises(zj.InputError, match="'t' holds no timedeltas"):
        fitted(DAYS, {"horizon": year})
    with pytest.raises(zj.InputError, match="'entry' holds none"):
        fitted(TIMEDELTAS.assign(entry=0), {"horizon": year, "entry": "entry"})
    with pytest.raises(zj.InputError, match="'t' held no timedeltas"):
        fitted(DATA).effects_over_time([year])
    with pytest.raises(zj.InputError, match="A scenario's times are plain numbers"):
        worlds.scenario(
            frame=TIMEDELTAS, outcome=zj.Survival("y", event="d", horizon=1), censoring="t"
        )
