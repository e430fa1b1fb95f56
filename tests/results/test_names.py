"""A column's name never changes a number, however like one of our own it is."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import handlers

import zoib_jax as zj
from zoib_jax._cli.output import _records
from zoib_jax._counterfactual.population import select
from zoib_jax._effects.decompositions import decomposed
from zoib_jax._effects.integration import USUAL
from zoib_jax._records.context import Question
from zoib_jax._results.tables.text import csv_text

PLAIN = ("a", "m", "w", "y", "x", "g")  # treatment, two mediators, outcome, covariate, groups
AWKWARD = [
    *"""Intercept z sd estimate lower p_value p_direction effect draw chain row block tau direct
    via_tau delta_1 dependence difference cde mediator outcome both model term parameter group
    lambda rho quantile n index level_0 self C I np True float 1 _zj0_ outcome_mu mg/dl a:b
    x[T.b] y~x $array _x $5 β""".split(),
    "held effect",
    "I(x ** 2)",
]


@functools.cache
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(96, 6)), columns=PLAIN)
    return frame.assign(a=np.arange(96) % 2, g=np.arange(96) // 8)


def model(names):
    a, m, w, y, x, g = names
    families = {"mediator": [zj.Gaussian(m), zj.Gaussian(w)], "outcome": zj.Gaussian(y)}
    return {"treatment": a, "covariates": [x], "groups": g, **families}


def results(names, folder):
    _, m, w, _, x, _ = names
    data = table().set_axis(names, axis=1)
    fit = worlds.arbitrary(worlds.study(data, **model(names)))
    fit.save(folder / "fit.zoib")
    paths = fit.path_effects(K=2)
    found = [
        fit.effects(2, at={x: 0.5}),
        fit.effects(2, newdata=data),
        zj.load(folder / "fit.zoib").effects(2),
        paths,
        paths.difference(f"via_{m}", f"via_{w}"),
        fit.interventional_effects(2),
        fit.mediator_effect(K=2),
        fit.controlled_direct_effects({m: [0, 1], w: [0.5]}),
        fit.sensitivity("linear", [0, 0.1], mediator=w, K=2),
        fit.group_effects(K=2),
        fit.robust_effects(),
        fit.coefficients(),
        fit.diagnostics(),
        fit.check(2),
    ]
    return fit, found


@functools.cache
def plain_results(folder):
    return results(PLAIN, folder)


def latex_cells(result):
    """In each row of the body. Longer names can make a long table, which repeats the header."""
    body = result.to_latex().rpartition(r"\midrule")[2]
    return [row.count(" & ") for row in body.splitlines() if " & " in row]


@pytest.mark.slow
@settings(max_examples=5)
@given(st.lists(st.sampled_from(AWKWARD), min_size=6, max_size=6, unique=True))
@example(["effect", "z", "estimate", "direct", "Intercept", "mg/dl"])
@example(["outcome", "Intercept", "draw", "mediator", "tau", "row"])
@example(["draw", "mg/dl", "both", "row", "I(x ** 2)", "self"])
@example(["Intercept", "effect", "held effect", "z", "term", "outcome_mu"])
@example(["mediator", "row", "outcome", "y~x", "sd", "chain"])
def test_results_are_those_of_plain_names(tmp_path_factory, names):
    folder = tmp_path_factory.getbasetemp()
    with worlds.unwarned():
        (plain, expected), (fit, found) = plain_results(folder), results(names, folder)
        for ours, theirs in zip(found, expected, strict=True):
            summary = ours.summary()
            assert summary.index.is_unique
            if ours is not found[-1]:  # whose replicates are seeded by the model's name
                np.testing.assert_allclose(summary, theirs.summary(), rtol=1e-6, atol=1e-9)
            assert repr(ours).count("\n") == repr(theirs).count("\n")
            assert ours._repr_html_().count("<td") == theirs._repr_html_().count("<td")
            assert latex_cells(ours) == latex_cells(theirs)
            assert ours.to_markdown(dict.fromkeys(names[:1], "Treatment")).startswith("| ")
            assert csv_text(summary).count("\n") == len(summary) + 1
            assert (
                len(json.loads(json.dumps(_records(summary)))[0])
                == summary.shape[1] + summary.index.nlevels
            )
        assert len(found[7].plot().axes[0].get_yticklabels()) == 2
        pd.testing.assert_frame_equal(zj.compare([fit, fit]), zj.compare([plain, plain]))
        for group in ("posterior", "log_likelihood", "observed_data"):
            trees = (own.to_datatree()[group].data_vars.values() for own in (fit, plain))
            for ours, theirs in zip(*trees, strict=True):
                np.testing.assert_allclose(ours, theirs)
        simulated = (zj.simulate(own, 64).data.to_numpy(float) for own in (fit, plain))
        np.testing.assert_allclose(*simulated)


def test_a_mediator_called_tau_is_not_taken_for_the_total():
    names = ("a", "amyloid", "tau", "y", "x", "g")
    study = worlds.study(table().set_axis(names, axis=1), **model(names))
    engine = worlds.arbitrary(study)._engine
    question = Question("path_effects", options=("control",))
    with worlds.unwarned():  # without the checks of `path_effects`, which would take far longer
        paths = decomposed(engine, select(study), USUAL._replace(K=2), question)
    gap = worlds.caught(lambda: paths.difference("amyloid", "tau"))[0].draws["difference"]
    np.testing.assert_allclose(gap, paths.draws["via_amyloid"] - paths.draws["via_tau"])
    total, said = worlds.caught(lambda: paths.difference("via_amyloid", "tau"))
    assert "It is taken for the row" in said
    np.testing.assert_allclose(
        total.draws["difference"], paths.draws["via_amyloid"] - paths.draws["tau"]
    )


def test_terms_that_would_share_a_name_are_told_apart():
    data = table().rename(columns={"x": "Intercept", "w": "a:m"})
    outcome = zj.Gaussian("y ~ a * m + `a:m` + Intercept")
    fit = worlds.arbitrary(
        worlds.study(data, mediator=zj.Gaussian("m"), outcome=outcome, covariates=[])
    )
    terms = fit.coefficients().summary().loc["outcome"].loc["mu"].index
    assert list(terms) == ["Intercept", "a", "m", "`a:m`", "`Intercept`", "`a`:`m`"]
    assert fit.coefficients().to_markdown({"Intercept": "Baseline"}).count("Baseline") == 1


@pytest.mark.slow
def test_the_numpyro_model_takes_a_mediator_called_row():
    names = ("a", "row", "w", "y", "x", "g")
    joint = zj.numpyro_model(table().set_axis(names, axis=1), **model(names) | {"groups": None})
    assert handlers.trace(handlers.seed(joint, 0)).get_trace()["row"]["is_observed"]
    names = ("a", "outcome_mu", "w", "y", "x", "g")
    with pytest.raises(zj.InputError, match="Two sites .* 'outcome_mu'. Rename"):
        zj.numpyro_model(table().set_axis(names, axis=1), **model(names))
