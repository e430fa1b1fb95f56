"""Choose the times at which a `Survival` outcome's hazard may change."""

import dataclasses
import itertools

import numpy as np

from zoib_jax._base.calls import Change
from zoib_jax._base.errors import warn
from zoib_jax._base.text import Text
from zoib_jax._families.survival import Survival
from zoib_jax._inference.model_free.follow_up import FollowUp

_PIECES_WITHIN, _PIECES_OUTSIDE = 8, 4  # the period from the start to the horizon
_AREA_ERROR = 0.08  # standard errors, for one piece
_MOST_HALVINGS, _MOST_ADDED = 3, 12
_FEWEST_EVENTS = 3
_EVENTS_A_PIECE = 10


def chosen_cuts(family: Survival, follow_up: FollowUp, start: float) -> tuple[float, ...]:
    """The user's, or else quantiles of the event times on each side of the start and horizon.

    With cuts at those two, the risk between them takes in no event from outside.
    """
    times = np.sort(follow_up.exit[follow_up.cause > 0])
    first, last = follow_up.entry.min(), follow_up.exit.max()
    if family.cuts is not None:
        if family.cuts and not any(times[0] <= cut < times[-1] for cut in family.cuts):
            change = Change(family=dataclasses.replace(family, cuts=None))
            warn(
                "cuts_outside_events",
                f"The events run from {times[0]:.4g} to {times[-1]:.4g}, and none of the cuts lies "
                "among them.",
                Text("Check their units, or leave cuts out: ", change, "."),
            )
        return tuple(cut for cut in family.cuts if first < cut < last)
    ends = np.searchsorted(times, [start or -1, family.horizon], "right")
    before, within, after = np.split(times, ends)
    cuts = {start} if len(before) else set()
    cuts |= {family.horizon} if len(after) else set()
    inner = _quantiles(within, _PIECES_WITHIN)
    # The events' own contribution to the standard error of the area under the curve.
    tolerance = _AREA_ERROR * np.linalg.norm(family.horizon - within)
    pieces = list(itertools.pairwise([start, *inner, family.horizon]))
    for halvings in range(_MOST_HALVINGS, 0, -1):
        more = [
            cut for piece in pieces for cut in _halving_cuts(follow_up, *piece, tolerance, halvings)
        ]
        if len(more) <= _MOST_ADDED:
            break
    cuts |= {*inner, *more}
    for outside in (before, after):  # these pieces serve only the hazard ratios
        share = len(outside) / len(times)
        cuts |= set(_quantiles(outside, min(round(_PIECES_WITHIN * share), _PIECES_OUTSIDE)))
    return tuple(sorted(cut for cut in cuts if cut > first))


def _quantiles(times: np.ndarray, most: int) -> list[float]:
    """Cuts that divide sorted times into at most so many equal parts."""
    count = max(min(len(times) // _EVENTS_A_PIECE, most), 1)
    inner = times[np.arange(1, count) * len(times) // count - 1]
    return sorted({float(time) for time in inner if time < times[-1]})


def _halving_cuts(
    follow_up: FollowUp, low: float, high: float, tolerance: float, halvings: int
) -> set[float]:
    """Cuts that halve a piece until its events are spread evenly enough over its time at risk.

    A piece's hazard is constant. Events that all come at one end would bias the restricted mean.
    """
    is_inside = (follow_up.cause > 0) & (follow_up.exit > low) & (follow_up.exit <= high)
    times = np.sort(follow_up.exit[is_inside])
    if not halvings or len(np.unique(times)) < 2 * _FEWEST_EVENTS:
        return set()
    entry, exit = np.clip([follow_up.entry, follow_up.exit], low, high)
    expected = np.average((entry + exit) / 2, weights=exit - entry + 1e-300)
    cut = float(np.clip((low + high) / 2, times[_FEWEST_EVENTS - 1], times[-_FEWEST_EVENTS - 1]))
    if abs(np.sum(times - expected)) <= tolerance or cut == times[-1]:
        return set()
    halves = ((low, cut), (cut, high))
    return {cut}.union(
        *(_halving_cuts(follow_up, *half, tolerance, halvings - 1) for half in halves)
    )
