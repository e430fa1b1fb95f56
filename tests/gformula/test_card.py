"""A GPU gives the CPU's results. Run by `make test-gpu`."""

import contextlib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._base import placement
from zoib_jax._base.programs.program import Program

pytestmark = pytest.mark.gpu

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
U_SHAPED = worlds.MEDIATOR | {"phi": (-2.0, 0.2, -0.1)}  # TFP must solve for these


@pytest.fixture(scope="module", autouse=True)
def card():
    first = jax.local_devices()[0]
    if first.platform != "gpu":
        pytest.skip('JAX finds no GPU. With an NVIDIA card, run pip install ".[cuda]".')
    return first


@contextlib.contextmanager
def on(device):
    with jax.default_device(device), worlds.unwarned():
        yield


def on_both(card, job):
    """The job's results on the CPU and on the card."""
    results = []
    for device in (jax.local_devices(backend="cpu")[0], card):
        with on(device):
            results.append(job())
    return results


def known(coefficients=None, **options):
    return worlds.known(worlds.scenario(coefficients, **options))


def with_counts():
    families = {"mediator": zj.NegativeBinomial("m"), "outcome": zj.BetaBinomial("y", (0, 9))}
    return known({("mediator", "mu", "a"): 1, ("outcome", "mu", "m"): 0.2}, **families)


def with_functions():
    draws = {"a": np.linspace(0.4, 0.6, 16), "b": np.linspace(0.2, 0.4, 16)}
    return zj.GFormula(
        draws,
        mediator=lambda theta, a, x: dist.Normal(theta["a"] * a + x[:, 0], 1),
        outcome=lambda theta, a, m, x: dist.Bernoulli(logits=theta["b"] * m + a),
        covariates=worlds.rows()[["x"]].to_numpy(),
    )


KERNELS = {
    "effects": lambda: known().effects(8),
    "stratified": lambda: known().effects(8, method="stratified"),
    "quadrature": lambda: known().effects(method="quadrature"),
    "sensitivity": lambda: known().sensitivity("logit", [-1.0, 1.0], K=4),
    "several tiles": lambda: known(frame=worlds.rows(5000)).effects(4),
    "outside the table": lambda: known(worlds.keyed(U_SHAPED)).effects(4),
    "counts": lambda: with_counts().effects(8),
    "paths": lambda: worlds.known(worlds.chain()).path_effects(K=4),
    "own functions": lambda: with_functions().effects(8),
}


@pytest.mark.parametrize("name", KERNELS)
def test_every_draw_of_a_kernel_is_the_cpu_s(card, name):
    """Both devices simulate from the same uniforms, so only rounding differs.

    It can tip a discrete value over, and one of 4,800 moves a mean by some 1e-4.
    """
    expected, result = on_both(card, KERNELS[name])
    tolerance = 5e-4 if name in ("counts", "paths") else 1e-5
    np.testing.assert_allclose(result.draws, expected.draws, atol=tolerance)


def test_quantiles_are_the_cpu_s(card):
    """Rounding can move a simulated value into the next bin."""
    expected, result = on_both(card, lambda: known().quantile_effects([0.3, 0.5], K=12))
    assert np.abs(result.draws - expected.draws).to_numpy().mean() < 1e-5


def test_a_long_job_finds_the_true_effects(card):
    with on(card):
        result = worlds.known(worlds.scenario(), draws=1024).effects(2000)
    worlds.agrees(result, worlds.true_effects(worlds.rows().x))


def with_times(data):
    rng = np.random.default_rng(0)
    times = rng.exponential(np.exp(-data.m))
    return data.assign(y=np.minimum(times, 2), died=times < 2)


FITS = {
    "ZOIB": lambda data: worlds.fit(data),
    "groups": lambda data: worlds.fit(data.assign(g=data.index % 30), **NORMAL, groups="g"),
    "survival": lambda data: worlds.fit(
        with_times(data),
        mediator=zj.Gaussian("m"),
        outcome=zj.Survival("y", event="died", horizon=1),
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_a_posterior_is_the_cpu_s(card, data, name):
    expected, result = on_both(card, lambda: FITS[name](data).coefficients().summary())
    errors = np.hypot(result["mcse_total"], expected["mcse_total"])
    np.testing.assert_array_less(np.abs(result["estimate"] - expected["estimate"]), 4.5 * errors)
    np.testing.assert_allclose(result["sd"], expected["sd"], rtol=0.12)


def test_every_resample_s_estimate_is_the_cpu_s(card, data):
    expected, result = on_both(
        card, lambda: worlds.fit(data, inference="bootstrap", draws=200).coefficients()
    )
    gaps = (result.draws - expected.draws) / expected.draws.std()
    assert np.abs(gaps).to_numpy().max() < 0.01


def test_an_analysis_that_is_placed_by_size_uses_both_devices(data, monkeypatch):
    places, call = set(), Program.__call__

    def watched(program, *arguments):
        places.add((program._function.__name__, placement.on_cpu()))
        return call(program, *arguments)

    monkeypatch.setattr(Program, "__call__", watched)
    fit = worlds.fit(data)
    worlds.covers(fit.effects(1000), worlds.true_effects(data.x), most_sd=0.03)
    assert "Total" in fit.report().title()
    assert {("advance", True), ("over_chunks", False)} <= places
