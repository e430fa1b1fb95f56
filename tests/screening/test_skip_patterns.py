"""Questions that were not put to some people, and ordinary gaps that look like them."""

import numpy as np
import pandas as pd
import pytest
import worlds
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._screening.skip_patterns import skip_patterns

NORMAL = {"mediator": zj.Gaussian("m"), "outcome": zj.Gaussian("y")}


def table():
    data, rng = worlds.standard_data(), np.random.default_rng(2)
    status = rng.choice(["never", "former", "current"], len(data))
    smokes = status != "never"
    return data.assign(
        status=status,
        smoker=np.where(smokes, "yes", "no"),
        code=pd.Series(status).map({"never": 1, "former": 2, "current": 3}),
        years=np.where(smokes, rng.uniform(1, 40, len(data)), 0),
        packs=np.where(smokes, rng.gamma(4, 5, len(data)), np.nan),
        kind=np.where(smokes, rng.choice(["pipe", "cigars"], len(data)), None),
    )


DATA = table()
NEVER = (DATA.smoker == "no").sum()


def study(covariates, missing="model", data=DATA):
    return worlds.study(data, missing, covariates=covariates, **NORMAL)


@pytest.mark.parametrize(
    ("gate", "level", "missing"),
    [
        *(("smoker", "'no'", missing) for missing in ("model", "drop", "raise")),
        ("status", "'never'", "model"),
        ("code", "1", "model"),
        ("years", "0", "model"),
    ],
)
def test_it_is_refused_by_name(gate, level, missing):
    words = f"'packs' is missing in all {NEVER} rows with {gate} = {level}, .* such as 0"
    with pytest.raises(zj.InputError, match=words):
        study([gate, "packs"], missing)


def test_a_few_stray_answers_do_not_hide_it():
    data = DATA.copy()
    data.loc[data.index[data.smoker == "no"][:3], "packs"] = 5
    with pytest.raises(
        zj.InputError, match=f"missing in all but 3 of the {NEVER} rows with smoker"
    ):
        study(["smoker", "packs"], data=data)


def test_an_auxiliary_column_can_say_who_was_asked():
    with pytest.raises(zj.InputError, match="smoker = 'no'.*take it out of auxiliary="):
        worlds.study(DATA, "model", covariates=["packs"], auxiliary=["smoker"], **NORMAL)


def test_dropping_says_who_is_lost():
    kept, said = worlds.caught(lambda: study(["status", "packs"], "drop"))
    assert len(kept.frame) == len(DATA) - NEVER
    assert "rows with status = 'never', as if that question did not apply" in said


def test_the_remedies_work():
    with pytest.raises(zj.InputError, match="any one of its present levels"):
        study(["smoker", "kind"])
    coded = DATA.fillna({"packs": 0, "kind": "pipe"})
    with worlds.unwarned():
        assert len(study(["smoker", "kind", "packs"], data=coded).frame) == len(DATA)


def test_a_mediator_that_was_not_asked():
    with pytest.raises(zj.InputError, match="'m' is missing in all .* smoker = 'no'"):
        study(["smoker"], data=DATA.assign(m=DATA.packs))


@given(st.integers(0, 10**6), st.sampled_from([30, 100, 600]), st.floats(0.05, 0.85))
def test_chance_in_small_groups_is_no_pattern(seed, n, share):
    rng = np.random.default_rng(seed)
    site = rng.geometric(0.3, n)
    rating = rng.integers(1, 6, n) * 1.0
    is_lost = rng.random(n) < share + 0.03 * (rating - 3)
    data = pd.DataFrame({"site": pd.Categorical(site), "rating": rating})
    data["x"] = np.where(is_lost, np.nan, rng.normal(size=n))
    assert not list(skip_patterns(data, list(data), [], []))


def test_one_school_without_a_value_counts_once():
    school = np.arange(600) // 20
    data = pd.DataFrame({"school": school, "private": 1.0 * (school == 0)})
    data["budget"] = np.where(school % 10 == 0, np.nan, school)
    assert not list(skip_patterns(data, ["private", "budget"], [], ["school"]))
