"""Faults of the data that are named before any fit, and look-alikes that are left in peace."""

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
N = worlds.ROWS


def said(data, **options):
    return worlds.caught(lambda: worlds.study(data, **NORMAL | options))[1]


def plain(seed=0, groups=None):
    """With `groups`, each has random intercepts."""
    data, rng = worlds.rows(seed=seed), np.random.default_rng([seed, 1])
    effects = np.zeros((2, N)) if groups is None else rng.normal(size=(2, N))[:, groups]
    data["m"] = data.a + effects[0] + rng.normal(size=N)
    return data.assign(y=0.5 * data.m + effects[1] + rng.normal(size=N)), rng


SHAPES = {
    "age": lambda rng: rng.normal(45, 10, N).round(),
    "rating": lambda rng: rng.integers(1, 6, N),
    "income": lambda rng: rng.lognormal(10, 1, N).round(),
    "cost": lambda rng: rng.lognormal(4, 1.5, N) * (rng.random(N) < 0.3),
    "visits": lambda rng: rng.negative_binomial(0.5, 0.1, N),
    "change": lambda rng: rng.standard_t(5, N),
}


@given(st.sampled_from(sorted(SHAPES)), st.integers(0, 10**6), st.sampled_from([-1, 1]))
def test_skew_is_no_outlier(shape, seed, sign):
    data, rng = plain(seed)
    assert "far from" not in said(data.assign(x=sign * SHAPES[shape](rng)))


@pytest.mark.parametrize(
    ("shape", "code", "count"),
    [
        ("age", 999, 10),
        ("age", -9, 30),
        ("age", 450, 1),
        ("rating", 9, 20),
        ("change", -99, 200),
        ("rating", 99, 100),
        ("income", -99, 15),
        ("income", 9999999, 5),
        ("visits", 999, 4),
        ("change", -99, 1),
    ],
)
@pytest.mark.parametrize("column", ["x", "m", "y"])
def test_a_stray_value_is_named_in_any_column(shape, code, count, column):
    data, rng = plain()
    data[column] = np.where(data.index < count, code, SHAPES[shape](rng))
    assert f"{column!r} is {code} in {count} row" in said(data)


def test_copied_rows_are_named_but_ties_of_coarse_data_are_not():
    data, rng = plain()
    assert "100 of the 700 rows are copies" in said(pd.concat([data, data[:100]]))
    trait = rng.normal(size=(N, 1))
    for count in (3, 6, 12):
        items = pd.DataFrame(np.digitize(trait + 0.5 * rng.normal(size=(N, count)), [-1, 0, 1]))
        items.columns = ["m", "y", *(f"x{k}" for k in range(count - 2))]
        assert "copies" not in said(items.assign(a=data.a), covariates=list(items)[2:])


def test_an_unused_column_is_named_only_if_its_groups_widen_an_interval():
    person = np.arange(N) // 10
    data, _ = plain(groups=person)
    data = data.assign(a=person % 2, person=[f"p{k}" for k in person])
    assert "fit with groups='person'" in said(data)
    assert said(data, groups="person") == ""
    for other in (data.assign(person=data.person.mask(data.index < 9)), data.set_index("person")):
        assert "groups='person'" in said(other)
    by_row = data.drop(columns="person").assign(a=data.index % 2, x=person)
    assert "or write C(x)" in said(by_row)
    data, _ = plain()
    scores = {"score": (4 * data.y).round(), "wave": data.index % 12, "person": person}
    assert said(data.assign(**scores)) == ""


def test_a_trait_of_people_is_no_further_grouping_when_they_are_crossed_with_items():
    item, person = np.arange(N) % 10, np.arange(N) // 10
    data, rng = plain(groups=person)
    data = data.assign(person=person, item=item, trait=rng.integers(25, size=N)[person])
    data["a"] = rng.integers(2, size=N)
    for groups in (["person", "item"], ["item", "person"]):
        assert said(data, groups=groups) == ""


def test_a_mediator_s_group_mean_and_its_centring_are_named():
    g = np.arange(N) // 10
    data, rng = plain(groups=g)
    data = data.assign(g=g, a=g % 2)
    means = data.groupby("g").m.transform("mean")
    assert "'x' appears to be the group's mean of 'm'" in said(
        data.assign(x=means.round(2)), groups="g"
    )
    assert "centred within them" in said(data.assign(m=data.m - means), groups="g")
    assert said(data.assign(x=means + 0.3 * rng.normal(size=60)[g]), groups="g") == ""
    assert (
        said(data.assign(m=data.m - means + data.index % 2, a=data.index % 2, y=data.y), groups="g")
        == ""
    )


def test_ids_that_restart_are_told_from_people_seen_in_both_arms():
    cell = np.arange(N) // 5
    restarting, _ = plain(groups=cell)
    design = {"a": cell // 60, "id": cell % 60}
    assert "The IDs in 'id' seem to restart within 'a'" in said(
        restarting.assign(**design), groups="id"
    )
    crossover, _ = plain(groups=cell % 60)
    assert said(crossover.assign(**design), groups="id") == ""


def test_an_arm_that_is_one_group_is_named():
    data, _ = plain()
    data["g"] = data.a * (1 + data.index // 30)
    assert "a = 0 has only 1 of the groups in 'g'" in said(data, groups="g")


def test_a_treatment_split_into_dummies_is_named():
    data, _ = plain()
    arm = data.index % 3
    assert "No treated row has a 1 in 'x'" in said(data.assign(a=1 * (arm == 1), x=1 * (arm == 2)))
