"""What binary and ordinal families share: a latent variable cut into ordered levels."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from zoib_jax._base.arguments import one_of
from zoib_jax._beta.special import log_sigmoid
from zoib_jax._families.base import (
    FAR,
    Family,
    LikelihoodPart,
    Parameter,
    Predictors,
)
from zoib_jax._families.categorical.base import DiscreteFamily

_CDFS: dict[str, Any] = {"logit": (jax.nn.sigmoid, log_sigmoid), "probit": (ndtr, log_ndtr)}


@dataclass(frozen=True)
class CumulativeFamily(DiscreteFamily):
    """P(level ≤ k) = F(c_k - mu), with c_1 = 0 and c_{k+1} = c_k + exp(gap_k)."""

    _: KW_ONLY
    link: Literal["logit", "probit"] = "logit"
    levels: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("link", self.link, _CDFS)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("mu", f"{self.link} of being above the first level", role="location"),)

    def _reached(self, y: np.ndarray) -> np.ndarray:
        """The ranks of the levels that occur."""
        ranks = np.searchsorted(np.convolve(self.atoms, [0.5, 0.5], "valid"), y)
        return np.flatnonzero(np.bincount(ranks))

    def _parts(self, y: np.ndarray) -> list[LikelihoodPart]:
        """The model of the levels that occur. `_fixed_intercepts` makes room for the others."""
        reached = self._reached(y)
        if len(reached) == len(self.atoms):
            return super()._parts(y)
        atoms = np.array(self.atoms)[reached]
        reduced = dataclasses.replace(self, levels=atoms.tolist())
        (part,) = Family._parts(reduced, (y - atoms[0]) / np.ptp(atoms))  # noqa: SLF001
        return [part._replace(parameters=("mu", *(f"gap_{k}" for k in reached[1:-1])))]

    def _fixed_intercepts(self, y: np.ndarray) -> dict[str, float]:
        """An empty level has no width, and the outermost ones that occur reach far out."""
        reached = self._reached(y).tolist()
        widths = {
            f"gap_{k}": math.log(FAR) if k in reached else -FAR
            for k in range(1, len(self.atoms) - 1)
            if k not in reached[1:-1]
        }
        return widths | ({"mu": FAR} if reached[0] > 0 else {})

    def _distances(self, eta: Predictors) -> list[Array]:
        """c_k - mu for every cutpoint."""
        gaps = (jnp.exp(eta[parameter.name]) for parameter in self.parameters[1:])
        return list(itertools.accumulate(gaps, initial=-eta["mu"]))

    def masses(self, eta: Predictors) -> list[Array]:
        below: list[Any] = [0.0, *map(_CDFS[self.link][0], self._distances(eta)), 1.0]
        return [upper - lower for lower, upper in itertools.pairwise(below)]

    def icdf(self, eta: Predictors, u: Array) -> Array:
        return self._atom_at(u, map(_CDFS[self.link][0], self._distances(eta)))

    def _log_prob(self, eta: Predictors, y: Array) -> Array:
        log_cdf = _CDFS[self.link][1]
        distances = self._distances(eta)
        passed = [y > (a + b) / 2 for a, b in itertools.pairwise(self.atoms)]
        first, last = ~passed[0], passed[-1]
        at_end = log_cdf(jnp.where(first, distances[0], -distances[-1]))
        if len(distances) == 1:
            return at_end
        middle = [above & ~next_above for above, next_above in itertools.pairwise(passed)]
        low, high = jnp.select(middle, distances[:-1], -1.0), jnp.select(middle, distances[1:], 1.0)
        # Work in whichever tail is nearer, where the CDF keeps its digits.
        flip = low + high > 0
        small, large = log_cdf(jnp.where(flip, -high, low)), log_cdf(jnp.where(flip, -low, high))
        return jnp.where(first | last, at_end, large + jnp.log(-jnp.expm1(small - large)))
