"""Find the terms that the model of a covariate, or of an auxiliary column, needs.

The user does not state these models. With main effects alone, the imputed values would lack any
curves and interactions, and so weaken them in the fit.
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
        self._columns = set(study.frame)
        self._incomplete = set(incomplete)

    def candidates(
        self, study: Study, variable: Variable, predictors: Sequence[Predictor]
    ) -> Iterator[Candidate]:
        for candidate in super().candidates(study, variable, predictors):
            kind, columns = candidate.extension.kind, set(candidate.extension.columns)
            may_be_undefined = kind is Kind.LOGARITHM and columns & self._incomplete
            if kind is not Kind.RANDOM and columns <= self._columns and not may_be_undefined:
                yield candidate


def supported_extensions(study: Study, incomplete: Collection[str]) -> list[Extension]:
    """Those that pass the tests for a richer model. `incomplete` are the columns with gaps."""
    return list(Search(_ForImputation(study, incomplete), Modes(study)).run().extensions)
