"""Limits hold for a whole call, and empty lists are refused by name."""

import numpy as np
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._base import limits
from zoib_jax._engine import base

DATA = worlds.standard_data()
NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


def arbitrary(data=DATA, **options):
    with worlds.unwarned():
        return worlds.arbitrary(worlds.study(data, **options))


def over_rho(count):
    return arbitrary().sensitivity(lambdas=[1], rho=np.linspace(0.1, 0.9, count), K=1000)


def over_time(count):
    data = DATA.assign(t=np.random.default_rng(0).exponential(size=len(DATA)), died=1)
    fit = arbitrary(data, outcome=zj.Survival("t", event="died", horizon=1))
    return fit.effects_over_time(np.linspace(0.1, 1, count), K=1000)


def over_a_moderator(count):
    return arbitrary().moderation("x", np.linspace(-1, 1, count), K=1000)


class Started(Exception):
    pass


@pytest.mark.parametrize("ask", [over_rho, over_time, over_a_moderator])
def test_all_points_of_a_grid_count_before_any_is_simulated(ask, monkeypatch):
    def start(*_):
        raise Started

    monkeypatch.setattr(base, "map_draws", start)
    monkeypatch.setattr(limits, "SIMULATED_VALUES", 10**9)
    with worlds.unwarned():
        with pytest.raises(Started):
            ask(1)
        with pytest.raises(zj.InputError, match=r"Too many simulated values.*fewer values"):
            ask(200)


def test_auxiliary_columns_have_a_limit():
    names = [f"z{k}" for k in range(limits.AUXILIARY_COLUMNS + 1)]
    with pytest.raises(zj.InputError, match="Too many auxiliary columns"):
        worlds.study(DATA.assign(**dict.fromkeys(names, DATA.x)), "model", auxiliary=names)


@pytest.fixture(scope="module")
def incomplete():
    return arbitrary(DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0)), missing="model", **NORMAL)


@pytest.mark.parametrize("empty", [[], (), set(), np.array([])], ids=repr)
@pytest.mark.parametrize(
    ("method", "argument", "others"),
    [
        ("missing_sensitivity", "arm", {}),
        ("missing_sensitivity", "shifts", {}),
        ("quantile_effects", "qs", {}),
        ("sensitivity", "lambdas", {"scale": "linear"}),
        ("sensitivity", "rho", {"scale": "linear"}),
        ("moderation", "values", {"column": "x"}),
        ("by_treatment", "values", {}),
        ("controlled_direct_effects", "mediator", {}),
        ("prior_sensitivity", "widths", {}),
    ],
)
def test_an_empty_list_is_refused(incomplete, method, argument, others, empty):
    with worlds.unwarned(), pytest.raises(zj.InputError):
        getattr(incomplete, method)(**{argument: empty}, **others)


def test_arms_may_come_in_any_collection():
    from zoib_jax._analysis.missing import _checked_arms

    assert _checked_arms(np.array(["both", "treated", "both"])) == ["both", "treated"]
    assert _checked_arms({"both", "treated"}) == ["treated", "both"]
    with pytest.raises(zj.InputError, match="arm must be one of"):
        _checked_arms([["treated"]])
