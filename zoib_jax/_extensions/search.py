"""Find the extensions that the data support, by stepwise score tests."""

import functools
import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from zoib_jax._base.errors import Caution, InputError, collect_warnings
from zoib_jax._extensions.candidate_tests import Tested, tested_in
from zoib_jax._extensions.candidates import Catalogue
from zoib_jax._extensions.extension import (
    Extension,
    are_akin,
    are_partners,
    extended,
    is_on_paths,
    without,
)
from zoib_jax._extensions.modes import AtMode, Modes
from zoib_jax._inference.asymptotic import score_tests
from zoib_jax._inference.asymptotic.laplace import Laplace
from zoib_jax._model.study import Study
from zoib_jax._screening.identification import check_designs

# All candidates share 5%. Terms in just the treatment and the mediators bear directly on the
# effects, so they have a share of their own, which many covariates cannot thin out.
_SIGNIFICANCE = {True: 0.02, False: 0.03}
_FOLLOW_UP = math.log(0.01)  # the limit for a candidate that an earlier finding points to
_OTHER_HALF = math.log(0.1)  # and for one without which that finding would move nothing
_MOST_ROUNDS = 15
_MOST_A_ROUND = 4  # in one block


class SearchResult(NamedTuple):
    fitted: AtMode  # the fitted model, with the columns about groups that extensions may use
    richer: AtMode  # that with the extensions
    extensions: dict[Extension, float]  # with the log p-value at which each came in
    tested: Tested  # in the fitted model
    refused: list[Extension]  # supported, but collinear with the model's terms or beyond a limit
    left: list[Extension]  # supported, when the rounds ran out


class Search:
    def __init__(self, catalogue: Catalogue, modes: Modes) -> None:
        self._catalogue = catalogue
        self._modes = modes
        self._study = catalogue.study
        self._extended = functools.lru_cache(4)(functools.partial(extended, self._study))
        self._tested: dict[Laplace, Tested] = {}
        self._refused: list[Extension] = []
        self._redundant: list[Extension] = []  # nearly collinear with terms that are in already
        self._counts: Counter[bool] = (
            Counter()
        )  # of the fitted model's candidates, as in _SIGNIFICANCE

    def run(self) -> SearchResult:
        current = fitted = self._modes.of(self._study)
        by_block = self._tests(fitted)
        tested = Tested(
            {x: log_p for of_block in by_block for x, log_p in of_block.log_p.items()},
            [x for of_block in by_block for x in of_block.extensions],
            sum(of_block.too_sparse for of_block in by_block),
        )
        self._counts = Counter(is_on_paths(self._study, x) for x in tested.extensions)
        added: dict[Extension, float] = {}
        for remaining in reversed(range(_MOST_ROUNDS + 1)):
            chosen: dict[Extension, float] = {}
            for of_block in self._tests(current):
                chosen |= self._best(of_block, added)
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
        refused = [x for x in self._refused if self._log_p(current, x) < self._limit_for(x, ())]
        return SearchResult(fitted, current, added, tested, refused, list(chosen))

    def _best(self, tested: Tested, added: dict[Extension, float]) -> dict[Extension, float]:
        """The most significant candidate, and others nearly as strong that share no column."""
        ranked = [
            x
            for x in sorted(tested.log_p, key=tested.log_p.__getitem__)
            if tested.log_p[x] < self._limit_for(x, added)
            and x not in (*self._refused, *self._redundant, *added)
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
        limit = math.log(_SIGNIFICANCE[tier] / max(self._counts[tier], 1))
        if any(are_partners(self._study, candidate, other) for other in added):
            return _OTHER_HALF
        has_kin = any(are_akin(self._study, candidate, other) for other in added)
        return max(limit, _FOLLOW_UP) if has_kin else limit

    def _with(
        self, added: dict[Extension, float], extension: Extension, log_p: float
    ) -> dict[Extension, float]:
        """`added` with one more, unless the model could then not be fitted."""
        kept = list(added)
        for stiffer in filter(extension.replaces, added):
            kept = without(kept, stiffer)
            log_p = min(log_p, added[stiffer])
        try:
            cautions = design_cautions(self._extended((*kept, extension)))
        except InputError:
            self._refused.append(extension)
            return added
        if cautions and len(cautions) > len(design_cautions(self._extended(tuple(kept)))):
            self._redundant.append(extension)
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
            limit = self._limit_for(extension, rest)
            if is_plainly_needed(current, study, limit):
                continue
            reduced = self._modes.of(study)
            if self._log_p(reduced, extension) >= limit:
                current, added = reduced, {x: added[x] for x in rest}
        return current, added

    def _log_p(self, at: AtMode, extension: Extension) -> float:
        """That of the extension, or of the best curve of its kind, in a model that lacks it."""
        name = (extension.model, extension.parameters, extension.description)
        results = (item for tested in self._tests(at) for item in tested.log_p.items())
        alike = (p for x, p in results if (x.model, x.parameters, x.description) == name)
        return min(alike, default=0.0)

    def _tests(self, at: AtMode) -> list[Tested]:
        for block, mode in zip(at.blocks, at.modes, strict=True):
            if mode not in self._tested:
                self._tested[mode] = tested_in(self._catalogue, at, block, mode)
        return [self._tested[mode] for mode in at.modes]


def is_plainly_needed(current: AtMode, reduced: Study, limit: float) -> bool:
    """Whether the terms that `reduced` lacks are, by Wald's test, which needs no other mode."""
    lacking = {key for predictor in current.study.predictors for key in predictor.keys}
    lacking -= {key for predictor in reduced.predictors for key in predictor.keys}
    for block, mode in zip(current.blocks, current.modes, strict=True):
        if dropped := [k for k, key in enumerate(current.keys(block)) if key in lacking]:
            return score_tests.wald_test(mode, dropped).log_p < limit
    return False


def design_cautions(study: Study) -> list[Caution]:
    with collect_warnings() as cautions:
        check_designs(study)
    return cautions


def _tamest(extension: Extension, supported: Sequence[Extension]) -> Extension:
    """The extension, unless another of its regression and its column must come first."""
    for other in supported:
        together = (other.model, other.parameters) == (extension.model, extension.parameters)
        if other.comes_first and together and other.columns[0] in extension.columns:
            return other
    return extension
