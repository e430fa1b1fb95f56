"""The family that a warning names must suit the values, and must accept them."""

import numpy as np
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._checks.other_families import other_family

RNG, N = np.random.default_rng(1), worlds.ROWS
COUNTS = RNG.negative_binomial(1, 0.2, N)
CASES = {
    "binary": (RNG.integers(2, size=N), zj.Gaussian("y"), "zj.Bernoulli('y')"),
    "rating": (RNG.integers(1, 6, N), zj.Tobit("y", (1, 5)), "zj.Ordinal('y')"),
    "sum score": (
        RNG.integers(28, size=N),
        zj.Tobit("y", (0, 27)),
        "zj.BetaBinomial('y', (0, 27), inflation='both')",
    ),
    "share": (RNG.normal(0.5, 0.4, N).clip(0, 1), zj.Gaussian("y"), "zj.ZOIB('y', (0, 1))"),
    "count": (COUNTS, zj.Poisson("y"), "zj.NegativeBinomial('y')"),
    "capped count": (COUNTS.clip(0, 12), zj.Poisson("y"), "zj.NegativeBinomial('y')"),
    "extra zeros": (
        COUNTS,
        zj.NegativeBinomial("y"),
        "zj.NegativeBinomial('y', inflation='zero')",
    ),
    "censored": (RNG.normal(size=N).clip(-1), zj.Gaussian("y"), "zj.Tobit('y', (-1, None))"),
    "normal": (RNG.normal(size=N), zj.Gaussian("y"), ""),
}


@pytest.mark.parametrize("case", CASES)
def test_the_named_family_suits_the_values(case):
    values, stated, expected = CASES[case]
    data = worlds.standard_data().assign(y=values)
    with worlds.unwarned():
        study = worlds.study(data, outcome=stated)
    change = other_family(study, study.outcome)
    assert (change and change.arguments) == ({"outcome": eval(expected)} if expected else None)
    if expected:
        worlds.study(data, outcome=eval(expected))
