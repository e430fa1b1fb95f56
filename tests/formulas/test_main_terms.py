"""Formulas that lack a main term, or the intercept."""

import re

import numpy as np
import pytest
import worlds

import zoib_jax as zj
from zoib_jax._extensions.candidates import Catalogue
from zoib_jax._extensions.modes import Modes
from zoib_jax._extensions.search import Search
from zoib_jax._storage.intercepts import state_intercepts

G = zj.Gaussian


def table():
    data, rng = worlds.rows(), np.random.default_rng(1)
    n = len(data)
    data = data.assign(w=rng.normal(size=n), g=rng.integers(3, size=n), school=np.arange(n) // 20)
    data["arm"] = np.where(data.a, "treated", "control")
    data["m"] = 0.5 * data.a + rng.normal(size=n)
    return data.assign(y=0.6 * data.a + 0.4 * data.m + 0.2 * data.x + rng.normal(size=n))


DATA = table()


def studied(outcome, **options):
    outcome = G(outcome) if isinstance(outcome, str) else outcome
    options = {"mediator": G("m"), "covariates": [], **options}
    return worlds.caught(lambda: worlds.study(DATA, outcome=outcome, **options))


@pytest.mark.parametrize(
    ("formula", "column", "remedy"),
    [
        ("y ~ a + m:w + w + x", "m", "y ~ a + w + x + m * w"),
        ("y ~ m + a:cr(x, df=3)", "a", "y ~ m + a * cr(x, df=3)"),
        ("y ~ m + x + a:cr(x, df=3)", "a", "y ~ a + m + x + a:cr(x, df=3)"),
        ("y ~ a + a:m", "m", "y ~ a + a * m"),
        ("y ~ x + a:m", "a", "y ~ x + a * m"),
        ("y ~ a + center(m):w + (1 | school)", "m", "y ~ a + center(m) * w + (1 | school)"),
        ("y ~ a + I(m * w)", "m", "y ~ m + a + I(m * w)"),
        ("y ~ a + (1 + m | school)", "m", "y ~ m + a + (1 + m | school)"),
    ],
)
def test_the_fit_gives_a_formula_that_mends_it(formula, column, remedy):
    said = studied(formula)[1]
    assert f"{column!r} appears only" in said
    assert f"write outcome=zj.Gaussian({remedy!r})" in said
    assert studied(remedy)[1] == ""


def test_other_formulas_are_named_too():
    assert (
        "write mediator=zj.Gaussian('m ~ a * w')" in studied("y ~ a + m", mediator=G("m ~ a:w"))[1]
    )
    said = studied(G("y ~ a + m", sigma="~ a:w"))[1]
    assert "write outcome=zj.Gaussian('y ~ a + m', sigma='~ a * w')" in said
    said = studied("y ~ a + m:w", heterogeneous=True)[1]
    assert "write outcome=zj.Gaussian('y ~ a + m * w')" in said


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ m + a:C(g)", {}),
        ("y ~ a + C(g) + m:C(g)", {}),
        ("y ~ arm + arm:m", {"treatment": "arm"}),
        ("y ~ a + m:a + m:I(1 - a)", {}),
        ("y ~ a + m + a:w", {}),
        ("y ~ a + cr(m, df=3) + m:w", {}),
        ("y ~ a + a:m", {"heterogeneous": True}),
        ("y", {"moderators": ["w"]}),
    ],
)
def test_a_main_term_that_is_spanned_draws_no_warning(formula, options):
    assert "appears only" not in studied(formula, **options)[1]


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("y ~ a + m:w + w + x", "m"),
        ("y ~ m + x + a:cr(w, df=3)", "a"),
        ("y ~ a + m + w + w:x", "x"),
    ],
)
def test_the_checks_find_the_term(formula, term):
    study = studied(formula)[0]
    extensions = Search(Catalogue(study), Modes(study)).run().extensions
    assert [(x.model, x.terms) for x in extensions] == [("outcome", (term,))]


WITHOUT_INTERCEPT = [
    "0 + a + m + (1 | school)",
    "a + m - 1 + (1 | school)",
    "(1 | school) + 0 + a + m",
    "a + m + (1 | school) - 1",
    "0 + a + (1 | school) + m + (0 + m | school)",
]


@pytest.mark.parametrize("terms", WITHOUT_INTERCEPT)
def test_a_random_term_brings_no_intercept_back(terms):
    with pytest.raises(zj.InputError, match=re.escape("has no intercept")):
        studied(f"y ~ {terms}")


@pytest.mark.parametrize("terms", WITHOUT_INTERCEPT)
def test_a_saved_formula_keeps_the_intercept_that_it_was_fitted_with(terms):
    untouched = {"formula": "m ~ a + (0 + a | school)", "levels": ["0 + (1 | g)"], "note": "a|b"}
    mediator = dict(untouched)
    outcome = {"formula": f"y ~ {terms}", "sigma": "~ 0 + (1 | school)"}
    families = {"mediator": [{"fields": mediator}], "outcome": {"fields": outcome}}
    content = {
        "columns": [{"name": name} for name in DATA],
        "specification": {"post_treatment": [], **families},
    }
    state_intercepts(content)
    assert mediator == untouched
    predictors = studied(G(**outcome))[0].outcome.regression.predictors
    assert predictors["mu"].design.columns == ["Intercept", "a", "m"]
    assert predictors["sigma"].design.columns == ["Intercept"]
