"""Effects on a time to an event, as curves."""

from typing import TYPE_CHECKING

from zoib_jax._results.effects import Means
from zoib_jax._results.estimates import Estimates
from zoib_jax._results.naming import relabelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Curves(Means):
    """The risk or the restricted mean by each time, with treatment a and mediators as under b."""

    def plot(self) -> "Figure":
        """The curves, with 95% bands around those of the two arms."""
        from zoib_jax._plots.over_time import curves

        context = self._context
        start = self._record.details["start"]
        return curves(self.summary(), start, context.outcome, context.question.on, *context.caption)


class EffectsOverTime(Estimates):
    """The effects by each time."""

    @property
    def curves(self) -> Curves:
        """The potential outcomes that the effects compare, such as `y_10`, by each time."""
        return Curves(relabelled(self._record.details["curves"], self._context.names))

    def plot(self) -> "Figure":
        """The counterfactual curves, and each effect against time with its pointwise 95% band."""
        from zoib_jax._plots.over_time import effects_and_curves

        context = self._context
        if len(self._index.unique("time")) == 1:
            return super().plot()
        start = self._record.details["curves"].details["start"]
        drawn = (self.curves.summary(), start, context.outcome, context.question.on)
        return effects_and_curves(self.summary(), *drawn, *context.caption, context.is_ratio)
