import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from zoib_jax._base.random import seeds
from zoib_jax._inference.replication import RaoWu, ReplicateWeights

KEYS = seeds(0, "test", 20_000)
COUNTS = st.lists(st.integers(2, 4), min_size=1, max_size=4)
resampled = jax.jit(jax.vmap(RaoWu.multipliers, (None, 0)))


def textbook_variance(totals, counts):
    by_stratum = np.split(totals[: sum(counts)], np.cumsum(counts)[:-1])
    return sum(len(x) * x.var(ddof=1) for x in by_stratum)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(COUNTS, st.integers(0, 100))
def test_rao_wu_resamples_keep_each_stratum_s_size_and_have_the_textbook_variance(counts, seed):
    bootstrap = RaoWu.of(np.array(counts))
    totals = np.random.default_rng(seed).normal(5, 1, bootstrap.units)
    multipliers = np.asarray(resampled(bootstrap, KEYS), float)
    sizes = np.add.reduceat(multipliers, np.cumsum([0, *counts[:-1]]), axis=1)
    np.testing.assert_allclose(sizes, np.tile(counts, (len(KEYS), 1)), rtol=1e-6)
    expected = textbook_variance(totals, counts)
    np.testing.assert_allclose(np.sum(bootstrap.shares(totals[:, None]) ** 2), expected)
    np.testing.assert_allclose((multipliers @ totals).var(), expected, rtol=0.04)
    assert list(bootstrap.counts) == counts


def test_combinations_of_a_jackknife_have_the_textbook_variance():
    counts = [2, 3, 4]
    strata, sizes = np.repeat([0, 1, 2], counts), np.repeat(counts, counts)
    deviations = (strata[:, None] == strata) * (1 - np.eye(9)) / (sizes - 1) - np.eye(9)
    replicates = ReplicateWeights.of(deviations, (sizes - 1) / sizes)
    totals = np.random.default_rng(0).normal(5, 1, replicates.units)
    expected = textbook_variance(totals, counts)
    np.testing.assert_allclose(np.sum(replicates.shares(totals[:, None]) ** 2), expected, 1e-5)
    multipliers = jax.vmap(lambda key: replicates.averaging(key)(np.arange(9)))(KEYS)
    np.testing.assert_allclose((multipliers @ totals[:9]).var(), expected, rtol=0.04)
