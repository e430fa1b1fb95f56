"""Numbers with signs or brackets are refused, with a remedy that works."""

import re

import numpy as np
import pandas as pd
import pytest

import zoib_jax as zj
from zoib_jax._data.columns import tidy


def refusal(cells):
    with pytest.raises(zj.InputError, match="'cost' looks numeric") as error:
        tidy(pd.Series(cells, name="cost"))
    return str(error.value)


@pytest.mark.parametrize(
    ("cells", "cause", "expected"),
    [
        (["$1250", "$980", None], "without the '$'", [1250, 980, np.nan]),
        (["$1,250.50", "-$3", "0"], "without the '$'", [1250.5, -3, 0]),
        (["12 €", "7.5 €"], "without the '€'", [12, 7.5]),
        (["45%", "7.5%"], "without the '%'", [45, 7.5]),
        (["(0.74)", "1.2", 0.5], "negative", [-0.74, 1.2, 0.5]),
        (["(0.74)", "(0.2)"], "negative", [-0.74, -0.2]),
        (["($1,250)", "$ (3)", "$40"], "negative", [-1250, -3, 40]),
    ],
)
def test_the_code_in_the_remedy_gives_the_numbers(cells, cause, expected):
    message = refusal(cells)
    assert cause in message
    assert "decimal" not in message
    code = re.search(r"use (data\[.*float\))", message)[1]
    mended = eval(code, {"data": pd.DataFrame({"cost": cells})})
    np.testing.assert_array_equal(mended, expected)


@pytest.mark.parametrize("cells", [["1,25 €", "3 €"], ["€1.250", "€980"], ["$1", "$2", "lots"]])
def test_no_code_is_offered_that_could_change_a_number(cells):
    assert "data[" not in refusal(cells)


def test_other_causes_get_their_remedies():
    assert "mixes '$', '€'" in refusal(["$5", "€6"])
    assert "decimal=','" in refusal(["1,5", "2,25"])
    assert "decimal" not in refusal(["1", "2", "?"])


@pytest.mark.parametrize(
    "labels", [["(1)", "(2)"], ["(20, 40]", "(40, 60]"], ["18-24", "25-34"], ["<$10", "$10+"]]
)
def test_labels_with_digits_stay_labels(labels):
    assert list(tidy(pd.Series(labels, name="band"))) == labels
