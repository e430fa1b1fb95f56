"""What the model fixes at 0 is exactly 0, and what is merely small is not."""

import numpy as np
import pytest
import worlds

import zoib_jax as zj

DATA = worlds.standard_data()
DIRECT = ["zeta_0", "zeta_1"]


def arbitrary(outcome, data=DATA, **options):
    with worlds.unwarned():
        study = worlds.study(data, mediator=zj.Gaussian("m"), outcome=outcome, **options)
    return worlds.arbitrary(study)


@pytest.fixture(autouse=True)
def _unchecked(monkeypatch):
    """Arbitrary coefficients would only fail the checks, so no richer model is searched for."""

    def answer(self, ask, population, method, *_, **__):
        return ask(self._engine, population, method)

    monkeypatch.setattr("zoib_jax._analysis.answering.Answering._answer", answer)
    with worlds.unwarned():
        yield


@pytest.fixture(scope="module")
def second_stage():
    return arbitrary(zj.Gaussian("y ~ a + m * x"))


@pytest.mark.parametrize("values", [None, [-0.531, -0.06, 0.6], [-30, 0, 30]])
def test_a_second_stage_moderator_cannot_change_the_direct_effect(second_stage, values):
    slope = second_stage.moderation("x", values, K=2).slope()
    assert not slope.draws[DIRECT].any(axis=None)
    assert slope.summary().loc[DIRECT, ["p_value", "p_direction"]].isna().all(axis=None)
    draws = second_stage.coefficients().draws
    index = draws["mediator", "mu", "a"] * draws["outcome", "mu", "m:x"]
    np.testing.assert_allclose(slope.draws["delta_1"], index, rtol=1e-3, atol=1e-6)
    for text in (repr(slope), slope.to_markdown()):
        assert "nothing to test" in text
        assert "nan" not in text


def test_differences_and_interactions_that_no_term_allows(second_stage):
    low, high = (second_stage.effects(K=2, at={"x": x}) for x in (-1, 1))
    difference = (high - low).draws
    assert not difference[DIRECT].any(axis=None)
    assert difference["tau"].all()
    parts = second_stage.four_way(0.5, K=2).draws
    assert not parts[["int_ref", "int_med"]].any(axis=None)
    assert parts[["cde", "pie"]].all(axis=None)


def test_a_result_of_nothing_but_zeros():
    slope = arbitrary(zj.Gaussian("y")).moderation("x", [-1, 0, 1], K=2).slope()
    assert not slope.draws.any(axis=None)


def test_the_effect_of_one_dollar_is_kept():
    data = DATA.assign(a=np.random.default_rng(5).normal(50_000, 30_000, len(DATA)))
    fit = arbitrary(zj.Gaussian("y"), data, control=50_000, treated=50_001)
    slopes = fit.coefficients().draws
    indirect = (slopes["mediator", "mu", "a"] * slopes["outcome", "mu", "m"]).mean()
    assert fit.effects(K=2).draws["delta_1"].mean() == pytest.approx(indirect, rel=0.1)


def test_a_small_effect_is_kept_beside_a_huge_one():
    counts = DATA.assign(y=np.random.default_rng(0).poisson(2, len(DATA)))
    fit = arbitrary(zj.Poisson("y"), counts)
    draws = fit.moderation("x", [-50, 50], K=2).draws
    small, huge = (draws[x, "tau"].abs() for x in (-50, 50))
    assert small.median() < 1e-7 * huge.median()
    assert small.all()
