"""Find the terms that the model of a covariate, or of an auxiliary column, needs.

Nobody states these models, and main effects alone would bend the imputed values towards them.
"""

from collections.abc import Collection, Iterator, Sequence

from zoib_jax._extensions.candidates import Candidate, Catalogue
from zoib_jax._extensions.extension import Extension, Kind
from zoib_jax._extensions.modes import Modes
from zoib_jax._extensions.search import Search
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable


class _ForImputation(Catalogue):
    """The fixed terms in the study's own columns that are defined at any imputed value."""

    def __init__(self, study: Study, incomplete: Collection[str]) -> None:
        super().__init__(study)
        self._own_columns = set(study.frame)
        self._incomplete = set(incomplete)

    def candidates(
        self, study: Study, variable: Variable, predictors: Sequence[Predictor]
    ) -> Iterator[Candidate]:
        for candidate in super().candidates(study, variable, predictors):
            extension = candidate.extension
            if extension.kind is Kind.LOGARITHM and not self._incomplete.isdisjoint(
                extension.columns
            ):
                continue
            if extension.kind is not Kind.RANDOM and self._own_columns.issuperset(
                extension.columns
            ):
                yield candidate


def supported_extensions(study: Study, incomplete: Collection[str]) -> list[Extension]:
    """By the same tests as a fit's own. `incomplete` are the columns that have gaps."""
    return list(Search(_ForImputation(study, incomplete), Modes(study)).run().extensions)
