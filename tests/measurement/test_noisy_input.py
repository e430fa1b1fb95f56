"""What is refused, and what is warned of, before any sampling."""

import re

import noisy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from noisy import ITEMS, screened

import zoib_jax as zj
from zoib_jax._inference.true_scores.one_factor import one_factor

ROWS = noisy.trial()
SCALE = {"mediator": zj.Scale("s", ITEMS), "reliability": {"m0": 0.7}}
ODD = ROWS.assign(
    binary=1 * (ROWS.m > 0),
    kind=np.resize(list("pqr"), len(ROWS)),
    flipped=6 - ROWS.q1,
    coded=ROWS.q1.round().clip(1, 5).mask(ROWS.index < 9, 99),
    words=np.resize(["agree", "disagree", "neutral"], len(ROWS)),
    of_group=ROWS.groupby("g").m0.transform("mean"),
    eight=ROWS.q1.round().clip(1, 5).mask(ROWS.index < 9, 8),
    **{f"five{k}": ROWS[f"q{k}"].round().clip(1, 5) for k in (2, 3, 4)},
    copy=ROWS.q1,
    amount=np.exp(ROWS.m),
    share=ROWS.m.rank() / 1000,
)


def scale(*items, **options):
    return SCALE | {"mediator": zj.Scale("s", items, **options)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"reliability": {"m": x}}, "of 'm' must be a number") for x in (0, 80, np.nan, "0.8")),
        ({"reliability": 0.8}, "must map columns to numbers"),
        ({"reliability": {"mm": 1}}, "'mm', which is no mediator or covariate"),
        ({"reliability": {"y": 0.8}}, "is the outcome"),
        ({"reliability": {"a": 0.8}}, "is the treatment"),
        ({"mediator": zj.Bernoulli("binary"), "reliability": {"binary": 0.8}}, "is binary"),
        ({"mediator": zj.Nominal("kind"), "reliability": {"kind": 0.8}}, "is nominal"),
        ({"covariates": ["kind"], "reliability": {"kind": 0.8}}, "is nominal"),
        ({"mediator": zj.ZOIB("m")}, "outside its bounds"),
        ({"mediator": zj.ZOIB("share", phi="~ a"), "reliability": {"share": 0.8}}, "for phi"),
        ({"outcome": zj.Gaussian("y ~ a + I(m > 1) + m0 + x")}, "jumps at a value"),
        ({"outcome": zj.Gaussian("y ~ a + m + m0 + x + (1 + m | g)")}, "random slope"),
        (
            {"covariates": ["of_group"], "groups": "g", "reliability": {"of_group": 0.8}},
            "constant within the groups",
        ),
        (scale("q1", "q2"), r"only two items.*reliability=\{'s': 0.7\}"),
        (scale("flipped", "q2", "q3"), r"'flipped' runs against.*reverse=\['flipped'\]"),
        (scale("q1", "q2", "q3", reverse="q2"), "'q2' runs against.*leave out reverse="),
        (scale("coded", "q2", "q3"), "'coded' holds 99"),
        (scale("eight", "five2", "five3"), "9 answers to 'eight' are 8"),
        (scale("q1", "q2", "copy"), "'q1' and 'copy' are copies"),
        ({"mediator": zj.LogNormal("amount"), "reliability": {"amount": 0.99}}, "its logarithm"),
        (
            {
                "mediator": zj.Gaussian("amount"),
                "outcome": zj.Gaussian("y ~ a + np.log(amount) + m0 + x"),
                "reliability": {"amount": 0.8},
            },
            "'amount' is normal and can take any value",
        ),
        (scale("words", "q2", "q3"), "order is not clear"),
        (scale("q1", "q2", "x"), "'x' is an item of 's', and also a variable"),
        (scale("q1", "q2", "q9"), "no column 'q9'"),
        (scale(*ITEMS, ordinal=True), "too many for ordered"),
        ({"covariates": [zj.Gaussian("x")]}, "no model of its own"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(zj.InputError, match=message):
        screened(ODD, **options)


def test_the_lowest_reliability_is_the_share_that_the_other_variables_explain():
    with pytest.raises(zj.InputError, match="too low for 'm'") as refusal:
        screened(ROWS, reliability={"m": 0.1})
    lowest = float(re.search(r"lowest possible reliability is (0\.\d+)", str(refusal.value))[1])
    others = np.column_stack([np.ones(len(ROWS)), ROWS[["a", "x", "m0", "y"]]])
    explained = 1 - np.linalg.lstsq(others, ROWS.m)[1][0] / (len(ROWS) - 5) / ROWS.m.var()
    assert explained < lowest <= explained + 0.01
    assert "barely_possible_reliability" in screened(ROWS, reliability={"m": lowest})[1]


@pytest.mark.parametrize("options", [{}, SCALE, {"reliability": {"m": 0.7, "m0": 1}}])
def test_a_right_model_draws_no_warning(options):
    assert not screened(ROWS, **options)[1]


@pytest.mark.parametrize(
    ("code", "words", "changes", "options"),
    [
        ("noisy_baseline", "'m0' looks like a baseline of 'm'", {}, {"reliability": {"m": 0.7}}),
        ("noisy_score_piled", "at its end, 0", {"m": ROWS.m.clip(0)}, {}),
        ("item_responds_to_treatment", "'q2'.*a = 1.*higher", {"q2": ROWS.q2 + ROWS.a}, SCALE),
        (
            "items_not_one_factor",
            "'q1' and 'q2'|'q3' and 'q4'",  # with four items, either pair would explain it
            {"q1": ROWS.q1 + ROWS.x, "q2": ROWS.q2 + ROWS.x},
            SCALE,
        ),
    ],
)
def test_doubtful_errors_are_warned_of(code, words, changes, options):
    assert re.search(words, screened(ROWS.assign(**changes), **options)[1][code])


@pytest.mark.parametrize("code", [0, 6, None])
def test_a_code_for_no_answer_at_an_end_is_warned_of(code):
    answers = ROWS[ITEMS].round().clip(1, 5)
    unknown = np.random.default_rng(0).random(answers.shape) < 0.05
    cautions = screened(ROWS.assign(**answers.mask(unknown, code)), **SCALE)[1]
    assert ("missing_code_as_answer" in cautions) == (code is not None)


@pytest.mark.parametrize("role", ["outcome", "mediator"])
@pytest.mark.parametrize("skipped", ["a == 1", "q1 < 3", "m > 0.5"])
def test_items_that_are_missing_at_random_do_not_bias_a_score(role, skipped):
    rows = noisy.trial(20_000)
    short = rows.assign(**{x: rows[x].mask(rows.eval(skipped)) for x in ("q3", "q4")})
    options = {role: zj.Scale("s", ITEMS), "auxiliary": ["m"] if role == "mediator" else []}
    study, cautions = screened(short, **options, reliability={"m0": 1})
    whole = rows[ITEMS].mean(axis=1)
    for column in (rows.a, rows.m):
        lines = [np.polyfit(column, score, 1) for score in (study.frame["s"], whole)]
        np.testing.assert_allclose(*lines, atol=0.025)
    assert study.frame["s"].var() > whole.var()
    assert not cautions


def test_a_reliability_of_one_is_no_noise():
    study, _ = screened(ODD, mediator=zj.ZOIB("share"), reliability={"share": 1, "m0": 1})
    assert not study.noisy
    assert study.mediators[0].family == zj.ZOIB("share")


def test_answers_give_one_score_however_they_are_stored():
    numbers = ROWS[ITEMS].round().clip(1, 5)
    words = dict(enumerate(["never", "seldom", "at times", "often", "always"], 1))
    labelled = pd.Categorical(numbers.q1.map(words), words.values(), ordered=True)
    stored = numbers.assign(q1=labelled, q2=6 - numbers.q2, q3=numbers.q3.astype("Int64"))
    study, _ = screened(ROWS.assign(**stored), **scale(*ITEMS, reverse="q2"))
    np.testing.assert_allclose(study.frame["s"], numbers.mean(axis=1))


@given(st.lists(st.booleans(), min_size=4, max_size=4).filter(any), st.floats(-2, 2))
def test_a_score_from_some_items_has_no_bias(answered, true_score):
    factor = one_factor(ROWS[ITEMS].to_numpy(), np.ones(len(ROWS)))
    expected = np.where(answered, factor.intercepts + factor.loadings * true_score, np.nan)
    assert factor.scores(expected[None])[0] == pytest.approx(true_score)


def test_rows_with_some_items_are_kept_and_nothing_of_other_rows_is():
    rows = ROWS.assign(q1=ROWS.q1.mask(ROWS.index < 50), y=ROWS.y.mask(ROWS.index == 70))
    study, _ = screened(rows, **SCALE, missing="drop")
    assert len(study.frame) == len(rows) - 1
    assert np.isnan(study.provenance.answers[0]["s"].values[70]).all()


def test_a_censored_score_has_the_stated_reliability_as_recorded():
    rng = np.random.default_rng(0)
    rows = noisy.trial(20_000)
    first, second = rng.normal(rows.true, 0.7, (2, len(rows))).clip(0, None)
    stated = {"m": np.corrcoef(first, second)[0, 1]}
    study, _ = screened(rows.assign(m=first), mediator=zj.Tobit("m", (0, None)), reliability=stated)
    errors = study.noisy["m"]
    assert errors.error_sd * errors.scale.span == pytest.approx(0.7, rel=0.02)


def test_a_remedy_keeps_the_scale():
    lacking = zj.Scale("s ~ a + m0", ITEMS)
    caution = screened(ROWS, **SCALE | {"mediator": lacking})[1]["unadjusted_covariates"]
    assert caution.remedy.changes == {"mediator": zj.Scale("s ~ a + m0 + x", ITEMS)}
    assert caution.remedy.flags == "--mediator 's ~ a + m0 + x'"
