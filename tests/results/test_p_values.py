"""A p-value is the tail of the draws, and so agrees with the interval."""

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

from zoib_jax._records.context import Question
from zoib_jax._records.record import exact_record
from zoib_jax._results.effects import QuantileEffects
from zoib_jax._results.estimates import Estimates, record_of

CONTEXT = record_of(worlds.pinned(worlds.study(worlds.standard_data())).coefficients()).context


def result_of(draws, **context):
    draws = np.array(draws, float)[:, None]
    index = pd.Index(["tau"], name="effect")
    return Estimates(exact_record(draws, draws[:0], index, CONTEXT._replace(**context)))


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    count=st.sampled_from([10, 50, 400]),
    centre=st.floats(-4, 4),
    share_of_zeros=st.sampled_from([0, 0.02, 0.3]),
    imputations=st.sampled_from([1, 2, 5]),
    scale=st.sampled_from(["difference", "ratio"]),
    level=st.sampled_from([0.5, 0.9, 0.95, 0.99]),
)
@example(0, 400, 0.8, 0, 1, "difference", 0.95)
def test_p_is_below_a_level_just_where_that_interval_excludes_the_null(
    seed, count, centre, share_of_zeros, imputations, scale, level
):
    rng = np.random.default_rng(seed)
    draws = (centre + rng.gamma(2, size=count) - 2) * (rng.random(count) >= share_of_zeros)
    result = result_of(draws, imputations=imputations, question=Question("effects", scale=scale))
    row, null = result.summary(level).iloc[0], int(scale == "ratio")
    assert 0 <= row["p_value"] <= 1
    assert (row["p_value"] < 1 - level) == (not row["lower"] <= null <= row["upper"])
    if 1e-6 < row["p_value"] < 0.9:  # it is the very level at which the interval reaches the null
        for step in (-1e-7, 1e-7):
            near = result.summary(1 - row["p_value"] + step).iloc[0]
            assert (near["lower"] <= null <= near["upper"]) == (step > 0)


def test_skewed_draws_get_their_own_tail_and_keep_their_z():
    law = stats.gamma(2, -0.15)
    row = result_of(law.ppf((np.arange(4000) + 0.5) / 4000)).summary().iloc[0]
    assert row["p_value"] == pytest.approx(2 * law.cdf(0), abs=3e-4)
    assert row["z"] == pytest.approx(law.mean() / law.std(), rel=1e-2)


def test_draws_at_zero_count_for_both_sides():
    draws = np.r_[np.zeros(101), np.linspace(1, 2, 900)]
    for sign in (1, -1):
        record = record_of(result_of(sign * draws))._replace(details={"share_zero": [0.1]})
        row = QuantileEffects(record).summary().iloc[0]
        assert row["p_value"] == pytest.approx(0.2)
        assert np.isnan(row["z"])


def test_a_p_value_that_the_draws_cannot_resolve_is_printed_as_a_bound():
    result = result_of(np.linspace(1, 2, 4000))
    assert result.summary()["p_value"].item() == 0
    assert " <0.0005 " in repr(result)
    assert "&lt;0.0005" in result._repr_html_()
