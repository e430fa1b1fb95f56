"""How each linear predictor of a block moves with the true scores."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoib_jax._counterfactual.designs import Counterfactual
from zoib_jax._counterfactual.shrunk import ShrunkCounterfactual
from zoib_jax._gformula.curves import Curve
from zoib_jax._gformula.mechanisms import Regressors
from zoib_jax._inference.true_scores.likelihood import Linear
from zoib_jax._model.coordinates import Coordinates
from zoib_jax._model.predictor import AnyDesign, Predictor
from zoib_jax._model.shrunk.design import ShrunkDesign
from zoib_jax._model.study import Study


class Term(NamedTuple):
    """A product of curves in the true scores, times slopes[part, row] with their coefficients."""

    curves: tuple[int, ...]
    slopes: np.ndarray
    coefficients: Linear


def is_moved(study: Study, predictor: Predictor) -> bool:
    """Whether it depends on a true score."""
    return any(not study.noisy.keys().isdisjoint(x.inputs) for x in _designs(predictor))


def _designs(predictor: Predictor) -> list[AnyDesign]:
    return [predictor.design, *([predictor.shrunk.design] if predictor.shrunk else [])]


class Terms:
    """Factors the designs of a joint study, as the g-formula does for its mediators."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._scores = [k for k, name in enumerate(study.modelled) if name in study.noisy]
        self._regressors: dict[AnyDesign, Regressors] = {}
        self._numbers: dict[Any, int] = {}
        self.curves: list[Curve] = []  # each once, however many predictors use it
        self.curved: list[int] = []  # the number of each one's score

    def of(self, predictor: Predictor, coordinates: Coordinates) -> list[Term]:
        basis, shrunk = coordinates.basis, predictor.shrunk_width
        maps = [Linear(coordinates.origin, np.pad(basis, [(0, 0), (0, shrunk)]))]
        if shrunk:
            maps.append(Linear(np.zeros(shrunk), np.eye(basis.shape[1] + shrunk)[-shrunk:]))
        pairs = zip(_designs(predictor), maps, strict=True)
        return [term for design, of_theta in pairs for term in self._of_design(design, of_theta)]

    def _of_design(self, design: AnyDesign, of_theta: Linear) -> Iterator[Term]:
        study = self._study
        if study.noisy.keys().isdisjoint(design.inputs):
            return
        if design not in self._regressors:
            kind: Any = ShrunkCounterfactual if isinstance(design, ShrunkDesign) else Counterfactual
            factored = kind(study, design, study.noisy)
            # With no arm set, each row keeps its own treatment.
            self._regressors[design] = factored.regressors(
                study.model_frame, [{}], factual=design.factual
            )
        _, (slopes,), selections, products = self._regressors[design]
        for selection, product in zip(selections, products, strict=True):
            parts = np.flatnonzero(selection.any(axis=1))
            curves = tuple(sorted(self._number(*pair) for pair in product.items()))
            coefficients = Linear(*(selection[parts] @ x for x in of_theta))
            yield Term(curves, np.asarray(slopes).T[parts], coefficients)

    def _number(self, variable: int, curve: Curve) -> int:
        arrays: Sequence[Any] = jax.tree.leaves(curve)
        key = (variable, type(curve), *(np.asarray(x).tobytes() for x in arrays))
        if key not in self._numbers:
            self._numbers[key] = len(self.curves)
            self.curves.append(curve)
            self.curved.append(self._scores.index(variable))
        return self._numbers[key]
