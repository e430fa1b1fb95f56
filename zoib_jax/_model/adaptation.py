"""What the adaptive model chose for a study, beside the terms that it put in the formulas."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from zoib_jax._model.shrunk.design import Shrinkage

Place = tuple[str, str]
"""A predictor, by the names of its model and its parameter."""


class Adaptation(NamedTuple):
    predictors: Collection[Place] = ()  # whose terms were chosen; all others stand as stated
    shrinkages: Mapping[Place, Shrinkage] = {}
    correlates_groups: bool = False  # whether it correlates all of a group's random effects
    # Each of these holds phrases such as "a curve in age for 'y'".
    always: Sequence[str] = ()  # the products of the treatment and the mediators
    scales: Sequence[str] = ()  # of the mediators that do not enter as they are
    supported: Sequence[str] = ()  # the terms that passed their tests, and are not shrunk
    notable: Sequence[str] = ()  # the shrunk terms for which there is good evidence
    withheld: Sequence[str] = ()  # what took the total effect too far from the model-free one
    is_capped: bool = False  # whether some products of the weaker covariates were left out
    straight: Sequence[str] = ()  # the noisy scores whose skew would feign a curve

    @property
    def changes(self) -> list[str]:
        """All that it adds to the stated terms, in words."""
        rest = ["further curves and products under shrinkage"] if self.shrinkages else []
        return [*self.always, *self.supported, *self.scales, *rest]
