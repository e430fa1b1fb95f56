"""The columns of shrunk terms, on the host and in the kernels."""

import math

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._adaptive.bases import basis_of, index_of
from zoib_jax._adaptive.kinds import Inputs, kinds_for, without_mediators
from zoib_jax._counterfactual.curves import with_values
from zoib_jax._counterfactual.shrunk import ShrunkCounterfactual
from zoib_jax._model.shrunk.design import Shrinkage, ShrunkDesign, width_of
from zoib_jax._storage.adaptations import adaptation_from_json, adaptation_to_json


@pytest.fixture(scope="module")
def study():
    data, rng = worlds.standard_data(300), np.random.default_rng(0)
    data = data.assign(
        a=np.array(["p", "q", "r"])[np.arange(300) % 3],
        m=1 + 4 * data.m,
        count=rng.negative_binomial(1, 0.2, 300),
        job=rng.choice(["u", "v", "w"], 300),
        site=rng.choice(["k", "l"], 300),
    )
    mediators = [zj.ZOIB("m", (1, 5)), zj.NegativeBinomial("count"), zj.Nominal("job")]
    with worlds.unwarned():
        return worlds.study(
            data, mediator=mediators, covariates=["x", "site"], control="p", treated="r"
        )


@pytest.fixture(scope="module")
def design(study):
    """Every kind, with arbitrary directions."""
    x, site = (basis_of(study, name) for name in ("x", "site"))
    index = index_of("y", [x, site], np.array([1.0, 0.5]), study.frame.x.to_numpy())
    mediators = [basis_of(study, "m"), basis_of(study, "count", -1.0), basis_of(study, "job")]
    inputs = Inputs([basis_of(study, "a")], mediators, [x, site], [x], [index])
    kinds = kinds_for(inputs, "location", set(), without_mediators(inputs))
    products = [product for kind in kinds for product in kind.products]
    directions = np.random.default_rng(0).normal(size=(sum(map(width_of, products)), 4))
    return ShrunkDesign(Shrinkage(products, directions, directions[:, :1]), study.model_frame)


def test_the_kernels_curves_give_the_host_s_design_at_any_mediators(study, design):
    arms = [{"a": "p"}, {"a": "r"}]
    regressors = ShrunkCounterfactual(study, design).regressors(study.model_frame, arms)
    rng = np.random.default_rng(1)
    unit = [rng.uniform(-0.2, 1.2, 300).clip(0, 1), rng.geometric(0.03, 300) - 1.0]
    unit.append(rng.choice(study.variables[2].law.atoms, 300))
    given = {v.column: v.from_unit(x) for v, x in zip(study.intermediates, unit, strict=True)}
    for number, arm in enumerate(arms):
        total = regressors.base[number].copy()
        for selection, curves in zip(regressors.selection, regressors.products, strict=True):
            size = math.prod(np.asarray(curve(np.float32(unit[k]))) for k, curve in curves.items())
            total += size[:, None] * (regressors.slope[number] @ selection)
        frame = with_values(study.model_frame, given).assign(**arm)
        np.testing.assert_allclose(total, design.matrix(frame), atol=2e-3)


def test_they_are_saved_exactly(study, design):
    adaptation = study.adaptation._replace(shrinkages={("outcome", "mu"): design.shrinkage})
    (again,) = adaptation_from_json(adaptation_to_json(adaptation)).shrinkages.values()
    np.testing.assert_allclose(ShrunkDesign(again, study.model_frame).factual, design.factual)


def test_curves_are_orthogonal_get_smaller_and_level_off(study):
    basis = basis_of(study, "x")
    values = np.column_stack([np.ones(300), basis.values(study.model_frame)])
    sizes = np.array([1, 1, 1, 1 / 2, 1 / 3])
    np.testing.assert_allclose(values.T @ values / 300, np.diag(sizes**2), atol=1e-9)
    far = basis.values(pd.DataFrame({"x": [study.frame.x.max(), 1e9]}))
    np.testing.assert_allclose(far[0], far[1])


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6))
def test_a_column_s_units_change_nothing(study, origin, unit):
    other = study.with_columns({"z": origin + unit * study.frame.x.to_numpy()})
    ours, theirs = (basis_of(other, name).values(other.model_frame) for name in "xz")
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-3)
