"""What makes imputation quick must give what the general way gives."""

import jax
import numpy as np
import pytest
import statsmodels.formula.api as smf
import worlds
from scipy import stats
from scipy.special import expit

import zoib_jax as zj
from zoib_jax._counterfactual.population import select
from zoib_jax._data.provenance import Imputation
from zoib_jax._engine.base import Job
from zoib_jax._engine.layout import Layout
from zoib_jax._inference.asymptotic.laplace import Laplace
from zoib_jax._missing.densities import density_of
from zoib_jax._missing.gaps import after_imputation
from zoib_jax._model.plan import Plan

FAMILIES = {"mediator": zj.Gaussian("m"), "outcome": zj.Bernoulli("y")}


@pytest.fixture(scope="module")
def binary(data):
    chances = expit(data.a + data.m - 1)
    return data.assign(y=1.0 * (np.random.default_rng(0).random(len(data)) < chances))


@pytest.mark.parametrize(
    ("number", "model", "formula"), [(0, smf.ols, "m ~ a + x"), (1, smf.logit, "y ~ a + m + x")]
)
def test_a_mode_in_closed_form_is_that_of_statsmodels(binary, number, model, formula):
    study = worlds.study(binary, **FAMILIES)
    block = Plan(study.variables).blocks[number]
    mode = Laplace(block.data, study.sampling, np.zeros(sum(block.data.widths)))
    predictor, place = block.predictors[0], mode.places[0]
    matrix = predictor.unit_change[0]
    errors = np.sqrt(np.diag(matrix @ mode.covariance[place, place] @ matrix.T))
    expected = model(formula, binary).fit(disp=False)
    columns = predictor.design.columns
    # The prior is weak, and the normal's SD is that of maximum likelihood.
    np.testing.assert_allclose(errors, expected.bse[columns], rtol=0.02)
    gaps = predictor.in_user_units(mode.theta[place]) - expected.params[columns]
    assert np.abs(gaps / errors).max() < 0.02


def test_a_binary_variable_has_bernoullis_density(binary):
    density = density_of(worlds.study(binary, **FAMILIES).outcome)
    eta, y = np.array([[-3.0, 0.2, 5.0], [1.0, -2.0, 0.0]]), np.array([1.0, 0.0, 0.0])
    np.testing.assert_allclose(density.at({"mu": eta}, y), stats.bernoulli.logpmf(y, expit(eta)))


@pytest.mark.parametrize("in_subgroup", [False, True])
def test_data_sets_have_the_same_designs_together_as_alone(data, monkeypatch, in_subgroup):
    lost = np.arange(len(data)) < 30
    study = worlds.study(data.assign(x=data.x.mask(lost)), "model", outcome="y ~ a * m * x")
    noise = np.random.default_rng(0).normal(size=(3, len(data)))
    completions = [{"x": np.where(lost, values, data.x)} for values in noise]
    study = after_imputation(study, completions, Imputation({"x": lost}, {}))
    population = select(study)
    if in_subgroup:
        population = population._replace(selected=study.frame.x.to_numpy() > 0)

    def inputs(batch_rows):
        monkeypatch.setattr("zoib_jax._engine.layout._BATCH_ROWS", batch_rows)
        layout, job = Layout(study), Job(None, population)
        return [layout.arrays(job, k, np.float32, False)[1].inputs for k in range(3)]

    alone = inputs(1)
    assert not np.array_equal(*(jax.tree.leaves(x)[0] for x in alone[:2]))
    jax.tree.map(np.testing.assert_array_equal, inputs(2 * len(data)), alone)
