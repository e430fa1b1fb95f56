"""Designs that are built without a call of formulaic are still formulaic's, to the bit."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import zoib_jax as zj
from zoib_jax._formulas.design import Design
from zoib_jax._formulas.parsing import Names

FORMULAS = [
    "1",
    "x * z * n",
    "g * h * x",
    "g:h",  # in two parts, since its main terms are absent
    "x:g + h:z:g",
    "0 + g + x:h",
    "g + np.log(n) * h + x:h + C(n):z + center(z)",
]


def table(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, 60))
    g = pd.Categorical(rng.choice(list("abc"), 60), list("cab"))
    h = pd.Categorical(rng.choice([10, 20], 60), ordered=True)
    return pd.DataFrame({"x": x, "z": z, "n": rng.integers(1, 4, 60), "g": g, "h": h})


def design_of(formula, frame, like=None):
    names = Names(frame.columns)
    return Design(names.parse_aliased(names.apart(formula)[0], formula), names, frame, like=like)


@pytest.mark.parametrize("formula", FORMULAS)
def test_other_rows_get_the_columns_that_formulaic_gives(formula):
    fitted, other = table(0), table(1)
    design = design_of(formula, fitted)
    raw = model_matrix(formula, fitted).model_spec.get_model_matrix(other).to_numpy(float)
    expected = (raw - design.centre) / design.scale
    np.testing.assert_array_equal(design.matrix(other), expected)
    for name in design.inputs:
        moving = expected[:, design.columns_using(name)]
        np.testing.assert_array_equal(design.moving(other, [name]), moving)
        if coding := design.coding_of(name):
            np.testing.assert_array_equal(coding({k: x.array for k, x in other.items()}), moving)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("levels", ["cab", "abc"])
def test_an_earlier_design_changes_nothing_in_a_new_one(formula, levels):
    other = table(1)
    other["g"] = other.g.cat.reorder_categories(list(levels))
    quick, afresh = (design_of(formula, other, x) for x in (design_of(formula, table(0)), None))
    assert quick.columns == afresh.columns
    np.testing.assert_array_equal(quick.factual, afresh.factual)


def test_levels_go_by_their_labels_and_an_unseen_one_is_refused():
    frame = table(0)
    design = design_of("g * x", frame)
    for g in (frame.g.astype(str), frame.g.cat.reorder_categories(list("abc"))):
        np.testing.assert_array_equal(design.matrix(frame.assign(g=g)), design.factual)
    with pytest.raises(zj.InputError, match="fitted values"):
        design.matrix(frame.assign(g=frame.g.cat.rename_categories({"a": "new"}).astype(str)))
