"""Test every candidate extension of one block at its mode."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from zoib_jax._extensions.candidates import Candidate, Catalogue, sharing_a_formula, with_location
from zoib_jax._extensions.extension import Extension
from zoib_jax._extensions.modes import AtMode
from zoib_jax._inference.asymptotic import score_tests
from zoib_jax._inference.asymptotic.laplace import Laplace
from zoib_jax._model.blocks import Block
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_ROWS_A_COLUMN = 10
_EVENTS_A_COLUMN = 3
_FEWEST_IN_A_CELL = {"location": 2, "mass": 2, "spread": 5}
# A rough test picks the candidates for the exact one: the best few, and any promising ones.
_FEWEST_EXACT, _MOST_EXACT, _PROMISING = 3, 40, math.log(0.2)


class Tested(NamedTuple):
    """The candidates of some blocks."""

    log_p: dict[Extension, float]  # of those that had the exact test
    extensions: list[Extension]  # all that were tested
    too_sparse: int  # how many had too few rows for a test


def tested_in(catalogue: Catalogue, at: AtMode, block: Block, mode: Laplace) -> Tested:
    """Test the candidates of each of a block's regressions."""
    log_p: dict[Extension, float] = {}
    tested = []
    too_sparse = 0
    for variable, predictors in _regressions(at, block):
        candidates = list(catalogue.candidates(at.study, variable, predictors))
        part = next(x for x in at.plan.blocks if predictors[0] in x.predictors)
        testable = [x for x in candidates if _has_enough_rows(x, part, predictors)]
        tested += [x.extension for x in testable]
        too_sparse += len(candidates) - len(testable)
        numbers = list(map(block.predictors.index, predictors))
        for candidate in _shortlist(catalogue.study, mode, numbers, testable):
            values = candidate.values()
            if candidate.groups is None:
                test = score_tests.score_test(mode, numbers, values)
            else:
                test = score_tests.variance_test(mode, numbers[0], values[:, 0], candidate.groups)
            if test.degrees_of_freedom:
                log_p[candidate.extension] = min(test.log_p, log_p.get(candidate.extension, 0))
    return Tested(log_p, tested, too_sparse)


def testable_path_products(catalogue: Catalogue, at: AtMode, variable: Variable) -> list[Candidate]:
    """Those of the treatment and the mediators, in a location, for which there are enough rows."""
    parts = [x for x in at.plan.blocks if variable.location in x.predictors]
    candidates = catalogue.path_products(variable)
    predictors = with_location(variable)
    return [x for x in candidates if parts and _has_enough_rows(x, parts[0], predictors)]


def _shortlist(
    study: Study, mode: Laplace, numbers: list[int], candidates: list[Candidate]
) -> list[Candidate]:
    """The rough test cannot judge what varies between groups, so groups get a longer list."""
    covariates = set(study.covariates)
    certain = [x for x in candidates if covariates.isdisjoint(x.extension.columns)]
    others = [x for x in candidates if not covariates.isdisjoint(x.extension.columns)]
    if not others:
        return certain
    rough_test = score_tests.rough_test(mode, numbers)
    rough = np.array([rough_test(x.values()) for x in others])
    count = np.clip(np.sum(rough < _PROMISING), _FEWEST_EXACT, _MOST_EXACT)
    best = np.argsort(rough)[: 3 * _MOST_EXACT if mode.factors else count]
    return certain + [others[k] for k in best]


def _regressions(at: AtMode, block: Block) -> Iterator[tuple[Variable, list[Predictor]]]:
    for variable in at.study.variables:
        in_block = [p for p in block.predictors if p.model == variable.model]
        for predictors in sharing_a_formula(variable, in_block):
            yield variable, predictors


def _has_enough_rows(candidate: Candidate, part: Block, predictors: Sequence[Predictor]) -> bool:
    rows = part.data.rows
    width = candidate.width * len(predictors)
    if width * _ROWS_A_COLUMN > np.count_nonzero(rows):
        return False
    if part.events is not None and width * _EVENTS_A_COLUMN > part.events:
        return False
    if part.uncensored is not None and width * _ROWS_A_COLUMN > part.uncensored:
        return False
    if not candidate.cells:
        return True
    sizes = [int(codes.max()) + 1 for codes in candidate.cells]
    cells = np.ravel_multi_index(candidate.cells, sizes)[rows]
    fewest = np.bincount(cells, minlength=math.prod(sizes)).min()
    return bool(fewest >= _FEWEST_IN_A_CELL[predictors[0].role])
