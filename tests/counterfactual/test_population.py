"""The words for whom effects are about."""

import pytest
import worlds

from zoib_jax._base.text import in_labels
from zoib_jax._counterfactual.population import select

LABELS = {"x": "Age", "g": "Site", ("g", "1"): "Bath", ("g", "2"): "York"}


@pytest.fixture(scope="module")
def study(data):
    return worlds.study(data.assign(g=data.index % 3), covariates=["x", "g"])


@pytest.mark.parametrize(
    ("options", "plain", "labelled"),
    [
        (
            lambda d: {"where": {"g": [1, 2]}},
            "rows with g = 1 or 2",
            "rows with Site = Bath or York",
        ),
        (lambda d: {"where": d.g == 1}, "rows with g = 1", "rows with Site = Bath"),
        (lambda d: {"where": d.x > 0}, "rows with x > 0", "rows with Age > 0"),
        (lambda d: {"at": {"g": 2}}, "g set to 2", "Site set to York"),
    ],
)
def test_a_population_takes_labels(study, options, plain, labelled):
    words = select(study, **options(study.frame)).description
    assert (words, in_labels(words, LABELS)) == (plain, labelled)
