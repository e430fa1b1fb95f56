"""Keep the g-formula's simulation noise out of the intervals, or say that it is in them."""

import math
from collections.abc import Callable

import numpy as np

from zoib_jax._base.calls import Change, argument
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Text
from zoib_jax._records.record import Record

MOST_K = 1_000_000
MOST_WIDENING = 0.05
# Shares of the draws' variance that is noise. They are estimates, so K is raised with a margin.
_TOO_MUCH = 1 - (1 + MOST_WIDENING) ** -2
_ENOUGH, _AIM = 0.075, 0.055
_MOST_GROWTH = 24  # in one step, since a share near 1 says little about the K needed


def noise_share(record: Record) -> float:
    """The largest share of any quantity's variance that comes from simulation."""
    noise = record.precision.noise
    if noise is None:
        return 0.0
    within = (noise**2).mean(axis=0)
    total = record.values.draws.var(axis=0)
    real = (within > record.precision.rounding**2) & (total > 0)
    return float(np.max(within[real] / total[real], initial=0))


def _needed(K: int, share: float) -> int:
    growth = share / max(1 - share, 1e-9) * (1 - _AIM) / _AIM
    return 2 * math.ceil(K * min(growth, _MOST_GROWTH) / 2)


def settled(record: Record) -> Record:
    """The record simulated with as large a K as it needs and may have.

    Warns if that is too small.
    """
    at_K: Callable[[int], Record] | None = record.at_K
    K, most = record.precision.K, record.precision.most_K
    if K is None or not record.context.uncertain:
        return record
    while at_K is not None and most > K and (share := noise_share(record)) > _ENOUGH:
        K = min(_needed(K, share), most)
        record = at_K(K)._replace(at_K=at_K)
    leave_out = Text(argument("K"), " out")
    if K == 1:
        finding = "With K = 1, the simulation noise in the intervals cannot be measured."
        remedy = Text("Leave ", leave_out, ", or use ", Change(K=2), " or more.")
        warn("unmeasured_noise", finding, remedy)
    elif (share := noise_share(record)) > _TOO_MUCH:
        size = "to twice their length or more"
        if share < 0.75:
            size = f"by up to {(1 - share) ** -0.5 - 1:.0%}"
        more = Text("Use ", Change(K=min(_needed(K, share), MOST_K)), " or more")
        remedy = Text(more, ", or leave ", leave_out, ".")
        if at_K:
            remedy = Text("A larger K may take minutes, so none was tried. ", more, ".")
        finding = f"With K = {K}, simulation noise widens these intervals {size}."
        warn("simulation_noise", finding, remedy)
    return record
