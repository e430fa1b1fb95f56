"""Find the extensions that the data support, by stepwise score tests on the first data set."""

import functools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from zoib_jax._base.errors import InputError, collect_warnings
from zoib_jax._checks.modes import AtMode, Modes
from zoib_jax._inference import score_tests
from zoib_jax._inference.laplace import Laplace
from zoib_jax._model.blocks import Block
from zoib_jax._model.candidates import Candidate, Catalogue, sharing_a_formula
from zoib_jax._model.extensions import Extension, extended, is_on_paths, without
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.study import Study
from zoib_jax._screening.identification import check_designs

# All candidates share 5%. Terms in just the treatment and the mediators bear directly on the
# effects, so they have a share of their own, which many covariates cannot thin out.
_LEVELS = {True: 0.02, False: 0.03}
_FOLLOW_UP = math.log(0.01)  # the level for a candidate that an earlier finding points to
_MOST_ROUNDS = 15
_MOST_A_ROUND = 4  # in one block
_ROWS_A_COLUMN = 10
_EVENTS_A_COLUMN = 3
_FEWEST_IN_A_CELL = {"location": 2, "mass": 2, "spread": 5}
# A rough test picks the candidates for the exact one: the best few, and any promising ones.
_FEWEST_EXACT, _MOST_EXACT, _PROMISING = 3, 40, math.log(0.2)


class Tested(NamedTuple):
    """The candidates of some blocks."""

    log_p: dict[Extension, float]  # of those that had the exact test
    all: list[Extension]  # all that were tested
    too_sparse: int  # how many had too few rows for a test


class Found(NamedTuple):
    fitted: AtMode  # the fitted model, with the columns about groups that extensions may use
    richer: AtMode  # that with the extensions
    extensions: dict[Extension, float]  # with the log p-value at which each came in
    tested: Tested  # in the fitted model
    not_added: list[
        Extension
    ]  # supported, but collinear, beyond a limit, or left when rounds ran out


class Search:
    def __init__(self, catalogue: Catalogue, modes: Modes) -> None:
        self._catalogue = catalogue
        self._modes = modes
        self._study = catalogue.study
        self._extended = functools.lru_cache(4)(functools.partial(extended, self._study))
        self._tested: dict[Laplace, Tested] = {}
        self._refused: list[Extension] = []
        self._counts: Counter[bool] = Counter()  # of the fitted model's candidates, as in _LEVELS

    def run(self) -> Found:
        current = fitted = self._modes.of(self._study)
        by_block = self._tests(fitted)
        tested = Tested(
            {x: log_p for own in by_block for x, log_p in own.log_p.items()},
            [x for own in by_block for x in own.all],
            sum(own.too_sparse for own in by_block),
        )
        self._counts = Counter(is_on_paths(self._study, x) for x in tested.all)
        added: dict[Extension, float] = {}
        for remaining in reversed(range(_MOST_ROUNDS + 1)):
            chosen: dict[Extension, float] = {}
            for own in self._tests(current):
                chosen |= self._best(own, added)
            if not chosen or not remaining:
                break
            for extension, log_p in chosen.items():
                added = self._with(added, extension, log_p)
            current = self._modes.of(self._extended(tuple(added)))
            self._modes.keep_only([fitted, current])
            self._tested = {k: v for k, v in self._tested.items() if k in current.modes}
        if len(added) > 1:
            current, added = self._pruned(current, added)
        self._modes.keep_only([fitted, current])
        not_added = [
            x for x in self._refused if self._log_p(current, x) < self._limit_for(x, ())
        ] + list(chosen)
        return Found(fitted, current, added, tested, not_added)

    def _best(self, tested: Tested, added: dict[Extension, float]) -> dict[Extension, float]:
        """The most significant candidate, and others nearly as strong that share no column."""
        ranked = [
            x
            for x in sorted(tested.log_p, key=tested.log_p.__getitem__)
            if tested.log_p[x] < self._limit_for(x, added)
            and x not in (*self._refused, *added)
            and not any(old.replaces(x) for old in added)
        ]
        chosen: dict[Extension, float] = {}
        for extension in ranked:
            used = {column for x in chosen for column in x.columns}
            strong = tested.log_p[extension] < tested.log_p[ranked[0]] / 2
            if strong and used.isdisjoint(extension.columns) and len(chosen) < _MOST_A_ROUND:
                extension = _tamest(extension, ranked)
                chosen[extension] = tested.log_p[extension]
        return chosen

    def _limit_for(self, candidate: Extension, added: Collection[Extension]) -> float:
        """The log p-value below which a candidate is supported.

        A fault seldom keeps to one regression, and its first term is seldom all of its shape. So
        what is akin to an added term needs less evidence.
        """
        tier = is_on_paths(self._study, candidate)
        limit = math.log(_LEVELS[tier] / max(self._counts[tier], 1))
        on_paths = {self._study.specification.treatment, *self._study.modelled}
        covariates = set(candidate.columns) - on_paths
        for other in added:
            alike = other.what == candidate.what or (other.is_random and candidate.is_random)
            both_moderate = all(
                len(x.columns) == 2 and set(x.columns) - on_paths == covariates
                for x in (other, candidate)
            )
            curved = other.columns == candidate.columns and all(
                "curve" in x.what for x in (other, candidate)
            )
            if alike or curved or (both_moderate and len(covariates) == 1):
                return max(limit, _FOLLOW_UP)
        return limit

    def _with(
        self, added: dict[Extension, float], extension: Extension, log_p: float
    ) -> dict[Extension, float]:
        """`added` with one more, unless the model could then not be fitted."""
        kept = list(added)
        for stiffer in filter(extension.replaces, added):
            kept = without(kept, stiffer)
            log_p = min(log_p, added[stiffer])
        try:
            with collect_warnings():
                check_designs(self._extended((*kept, extension)))
        except InputError:
            self._refused.append(extension)
            return added
        return {x: added[x] for x in kept} | {extension: log_p}

    def _pruned(
        self, current: AtMode, added: dict[Extension, float]
    ) -> tuple[AtMode, dict[Extension, float]]:
        """Drop each extension that only stood in for a later one."""
        for extension in sorted(added, key=added.__getitem__, reverse=True):
            rest = without(added, extension)
            if len(rest) < len(added) - 1:
                continue
            study = self._extended(tuple(rest))
            own_limit = self._limit_for(extension, rest)
            if self._is_plainly_needed(current, study, own_limit):
                continue
            reduced = self._modes.of(study)
            if self._log_p(reduced, extension) >= own_limit:
                current, added = reduced, {x: added[x] for x in rest}
        return current, added

    def _is_plainly_needed(self, current: AtMode, reduced: Study, limit: float) -> bool:
        """By Wald's test, which needs no other mode."""
        kept = {key for predictor in reduced.predictors for key in predictor.keys}
        for block, mode in zip(current.blocks, current.modes, strict=True):
            if own := [k for k, key in enumerate(current.keys(block)) if key not in kept]:
                return score_tests.wald_test(mode, own).log_p < limit
        return False

    def _log_p(self, at: AtMode, extension: Extension) -> float:
        """That of the extension, or of the best curve of its kind, in a model that lacks it."""
        name = (extension.model, extension.parameters, extension.what)
        own = (item for tested in self._tests(at) for item in tested.log_p.items())
        return min((p for x, p in own if (x.model, x.parameters, x.what) == name), default=0.0)

    def _tests(self, at: AtMode) -> list[Tested]:
        for block, mode in zip(at.blocks, at.modes, strict=True):
            if mode not in self._tested:
                self._tested[mode] = self._test_block(at, block, mode)
        return [self._tested[mode] for mode in at.modes]

    def _regressions(
        self, at: AtMode, block: Block
    ) -> Iterator[tuple[list[Predictor], list[Candidate]]]:
        for variable in at.study.variables:
            own = [p for p in block.predictors if p.model == variable.model]
            for predictors in sharing_a_formula(variable, own):
                yield predictors, list(self._catalogue.candidates(at.study, variable, predictors))

    def _test_block(self, at: AtMode, block: Block, mode: Laplace) -> Tested:
        log_p: dict[Extension, float] = {}
        tested = []
        too_sparse = 0
        for predictors, candidates in self._regressions(at, block):
            part = next(own for own in at.plan.blocks if predictors[0] in own.predictors)
            testable = [x for x in candidates if _has_enough_rows(x, part, predictors)]
            tested += [x.extension for x in testable]
            too_sparse += len(candidates) - len(testable)
            numbers = list(map(block.predictors.index, predictors))
            for candidate in self._shortlist(mode, numbers, testable):
                values = candidate.values()
                if candidate.groups is None:
                    test = score_tests.score_test(mode, numbers, values)
                else:
                    test = score_tests.variance_test(
                        mode, numbers[0], values[:, 0], candidate.groups
                    )
                if test.freedom:
                    log_p[candidate.extension] = min(test.log_p, log_p.get(candidate.extension, 0))
        return Tested(log_p, tested, too_sparse)

    def _shortlist(
        self, mode: Laplace, numbers: list[int], candidates: list[Candidate]
    ) -> list[Candidate]:
        """The rough test cannot judge what varies between groups, so groups get a longer list."""
        covariates = set(self._study.covariates)
        certain = [x for x in candidates if covariates.isdisjoint(x.extension.columns)]
        others = [x for x in candidates if not covariates.isdisjoint(x.extension.columns)]
        rough_test = score_tests.rough_test(mode, numbers)
        rough = np.array([rough_test(x.values()) for x in others])
        count = np.clip(np.sum(rough < _PROMISING), _FEWEST_EXACT, _MOST_EXACT)
        best = np.argsort(rough)[: 3 * _MOST_EXACT if mode.factors else count]
        return certain + [others[k] for k in best]


def _tamest(extension: Extension, supported: Sequence[Extension]) -> Extension:
    """The extension, unless another of its regression and its column must come first."""
    for other in supported:
        together = (other.model, other.parameters) == (extension.model, extension.parameters)
        if other.comes_first and together and other.columns[0] in extension.columns:
            return other
    return extension


def _has_enough_rows(candidate: Candidate, part: Block, predictors: Sequence[Predictor]) -> bool:
    rows = part.data.rows
    width = candidate.width * len(predictors)
    if width * _ROWS_A_COLUMN > np.count_nonzero(rows):
        return False
    if part.events is not None and width * _EVENTS_A_COLUMN > part.events:
        return False
    if not candidate.cells:
        return True
    sizes = [int(codes.max()) + 1 for codes in candidate.cells]
    cells = np.ravel_multi_index(candidate.cells, sizes)[rows]
    fewest = np.bincount(cells, minlength=math.prod(sizes)).min()
    return bool(fewest >= _FEWEST_IN_A_CELL[predictors[0].role])
