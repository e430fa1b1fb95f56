"""A change keeps the rest of the model, and is withheld where it would fail or do harm."""

import advice
import numpy as np
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._analysis.vetting import vetted
from zoib_jax._base.errors import collect_warnings
from zoib_jax._model.remedies import with_family

RNG = np.random.default_rng(1)  # the rows' covariate comes from seed 0
DATA = worlds.rows()
DATA["m"] = 0.5 * DATA.a + RNG.normal(size=len(DATA))
DATA["y"] = 0.4 * DATA.m + RNG.normal(size=len(DATA))
DATA["n"] = RNG.poisson(4, len(DATA)) * (RNG.random(len(DATA)) < 0.7)
NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}
ZEROS = {"inflation": "zero", "alpha": "~ x"}


def remedies(data, missing="drop", **options):
    with collect_warnings() as cautions:
        study = worlds.study(data, missing, **NORMAL | options)
    return {x.code: vetted(x, study, missing).remedy for x in cautions}


@pytest.mark.parametrize(
    ("stated", "name", "expected"),
    [
        (zj.Poisson("n", **ZEROS), "NegativeBinomial", zj.NegativeBinomial("n", **ZEROS)),
        (zj.LogNormal("n", sigma="~ a", **ZEROS), "Gamma", zj.Gamma("n", phi="~ a", **ZEROS)),
        (zj.Gaussian("n", sigma="~ a"), "Poisson", None),
    ],
)
def test_another_family_keeps_the_formulas_of_the_parameters(stated, name, expected):
    with worlds.unwarned():
        study = worlds.study(DATA, **NORMAL | {"outcome": stated})
    change = with_family(study, study.outcome, name)
    assert (change and change.arguments["outcome"]) == expected


def test_imputation_is_not_offered_around_a_stored_square():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 40))
    assert remedies(data)["rows_dropped"].changes == {"missing": "model"}
    remedy = remedies(data.assign(x2=data.x**2), covariates=["x", "x2"])["rows_dropped"]
    assert not remedy.changes
    assert "'x2' is computed from 'x'" in remedy


def test_a_code_is_not_offered_as_missing_where_gaps_are_refused():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 4, -99))
    assert remedies(data)["outlying_values"].changes == {"na_values": {"y": [-99]}}
    remedy = remedies(data, "raise")["outlying_values"]
    assert not remedy.changes
    assert "missing='drop'" in remedy


def test_groups_that_were_treated_whole_are_not_offered_as_levels():
    site = DATA.index // 10
    data = DATA.assign(a=site % 2, site=site, y=DATA.y + RNG.normal(size=60)[site])
    assert "C(site)" not in remedies(data, covariates=["x", "site"])["unmodelled_groups"]


@pytest.mark.slow
def test_no_terms_are_offered_while_a_covariate_is_computed_from_the_mediator():
    data = DATA.assign(m2=DATA.m**2, y=DATA.y + DATA.a * DATA.m)  # the model lacks that product
    _, cautions = advice.warned(
        lambda: worlds.fit(data, **NORMAL, covariates=["x", "m2"]).effects()
    )
    (lacking,) = [x.remedy for x in cautions if x.code == "lacking_terms"]
    assert not lacking.changes
    assert "First leave out" in lacking


@pytest.mark.slow
def test_a_constant_spread_is_no_change_where_the_sample_stays_small():
    model = NORMAL | {"outcome": zj.Gaussian("y", sigma="~ a")}
    _, cautions = advice.warned(lambda: worlds.fit(DATA[:40], **model, **advice.SHORT))
    (small,) = [x.remedy for x in cautions if x.code == "small_sample"]
    assert not small.changes
    assert "constant spread" in small
