"""Users' own families: the order of their parameters, and the names of their fields."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._families.parameters import parameter_roles
from zoib_jax._model.plan import Plan

P = zj.Parameter


@dataclass(frozen=True)
class Logistic(zj.Family):
    stated: tuple = (P("mu", "mean", unit="location"), P("s", "log scale", "~ 1", "log_scale"))
    reverse: bool = False

    @property
    def parameters(self):
        return self.stated[::-1] if self.reverse else self.stated

    def distribution(self, eta):
        return dist.Logistic(eta[self.stated[0].name], jnp.exp(eta[self.stated[1].name]))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    "parameters",
    [
        (P("mu", "mean", unit="location"), P("s", "log scale", unit="log_scale")),
        (P("mu", "log mean", unit="log_scale"), P("phi", "log precision")),
        (P("centre", "mean"), P("width", "log scale")),
        (P("phi", "mean", role="location"), P("mu", "log scale", role="spread")),
    ],
)
def test_roles_do_not_depend_on_the_order(data, parameters, reverse):
    location, spread = (p.name for p in parameters)
    family = Logistic("y", parameters, reverse)
    assert parameter_roles(family) == {location: "location", spread: "spread"}
    data = data.assign(x=np.where(data.index < 2, "rare", "common"), g=data.index // 20)
    outcome = worlds.study(data, outcome=family, groups="g").outcome
    assert [(term.parameter, term.factor) for term in outcome.regression.random] == [
        (location, "g")
    ]
    with pytest.warns(zj.AnalysisWarning, match=f"in the {spread} regression"):
        coordinates = Plan([outcome]).coordinates
    scales = {predictor.name: x.scales for predictor, x in coordinates.items()}
    assert scales[location].all()
    assert not scales[spread][-1]


@pytest.mark.parametrize("name", ["counts", "levels", "exposure", "shrink", "role"])
@pytest.mark.parametrize("value", [3, True, "text"])
def test_a_field_may_share_its_name_with_a_member_of_the_built_in_families(data, name, value):
    custom = dataclasses.make_dataclass(
        "Own", [(name, object, value)], bases=(Logistic,), frozen=True
    )
    fit, plain = (
        worlds.arbitrary(worlds.study(data, outcome=kind("y"))) for kind in (custom, Logistic)
    )
    assert repr(fit).replace("Own", "Logistic") == repr(plain)
    np.testing.assert_array_equal(fit._study.outcome.y, plain._study.outcome.y)
    assert fit._study.outcome.law.step is None


def test_counts_without_a_lower_limit_are_refused(data):
    class Unbounded(Logistic):
        counts = True

    with pytest.raises(zj.InputError, match="sets `counts`, so it needs a lower limit"):
        worlds.study(data, outcome=Unbounded("y"))
