"""Censored times to an event, and what they say without a regression."""

import itertools
from typing import NamedTuple

import numpy as np

from zoib_jax._families.survival import through_a_piece, time_reached


class FollowUp(NamedTuple):
    """Each row is at risk from just after its entry up to its exit. Intervals are like that too."""

    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray  # 0 if censored, 1 for the cause of interest, and above 1 for the others
    weights: np.ndarray | None = None  # a survey's, with which rows count in all sums

    def of(self, rows: np.ndarray | slice) -> "FollowUp":
        weights = None if self.weights is None else self.weights[rows]
        return FollowUp(self.entry[rows], self.exit[rows], self.cause[rows], weights)

    @property
    def counts(self) -> np.ndarray:
        """How many each row counts as."""
        return np.ones(len(self.exit), int) if self.weights is None else self.weights

    def exposures(self, edges: np.ndarray) -> np.ndarray:
        """The time at risk[interval, row]."""
        low, high = edges[:-1, None], edges[1:, None]
        return np.maximum(np.minimum(self.exit, high) - np.maximum(self.entry, low), 0)

    def intervals(self, edges: np.ndarray) -> np.ndarray:
        """The one in which each row exits, or -1. A time of 0 counts as just after 0."""
        numbers = np.searchsorted(edges, np.maximum(self.exit, 1e-300)) - 1
        return np.where(numbers < len(edges) - 1, numbers, -1)

    def events(self, edges: np.ndarray, causes: int) -> np.ndarray:
        """Their number[cause, interval]."""
        intervals = self.intervals(edges)
        by_cause = (self.of((self.cause == k + 1) & (intervals >= 0)) for k in range(causes))
        return np.array(
            [np.bincount(x.intervals(edges), x.weights, len(edges) - 1) for x in by_cause]
        )

    def statistics(self, edges: np.ndarray, causes: int) -> np.ndarray:
        """What `Hazards` takes, for pieces with these edges."""
        ends = self.cause == np.arange(1, causes + 1)[:, None]
        return np.vstack([self.exposures(edges), np.where(ends, self.intervals(edges), -1)])

    def crude_rates(self, edges: np.ndarray, causes: int) -> np.ndarray:
        """[cause, interval]: the events over the time at risk."""
        return self.events(edges, causes) / np.maximum(self.exposures(edges) @ self.counts, 1e-12)

    def at_risk(self, times: np.ndarray) -> np.ndarray:
        def before(ends: np.ndarray, limits: np.ndarray) -> np.ndarray:
            order = np.argsort(ends)
            return np.r_[0, self.counts[order].cumsum()][np.searchsorted(ends[order], limits)]

        return before(self.entry, np.maximum(times, 1e-300)) - before(self.exit, times)

    def incidence(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """Aalen and Johansen's risk from `start`, and the times at which it steps up.

        With one cause, it is one minus the Kaplan-Meier curve.
        """
        happens = (self.cause > 0) & (self.intervals(np.array([start, stop])) == 0)
        times, codes = np.unique(self.exit[happens], return_inverse=True)
        counts = self.counts[happens]
        events, of_interest = (
            np.bincount(codes, x, len(times)) for x in (counts, counts * (self.cause[happens] == 1))
        )
        at_risk = np.maximum(self.at_risk(times), events)
        alive = np.cumprod(np.r_[1, 1 - events / at_risk])[:-1]
        return np.cumsum(np.r_[0, alive * of_interest / at_risk]), np.r_[start, times]


def simulated(
    rates: np.ndarray,
    edges: np.ndarray,
    entry: np.ndarray,
    censoring: np.ndarray,
    rng: np.random.Generator,
) -> FollowUp:
    """Rows that have lasted until their entry, and then have rates[cause, interval, row]."""
    count = len(entry)
    starts: np.ndarray = np.maximum(edges[:, None], entry)
    widths = np.diff(starts, axis=0)
    times = entry + time_reached(list(rates.sum(axis=0)), widths, rng.exponential(size=count), np)
    intervals = np.maximum(np.searchsorted(edges, times) - 1, 0)
    running = rates[:, intervals, np.arange(count)].cumsum(axis=0)
    causes = 1 + (running < rng.random(count) * running[-1]).sum(axis=0)
    censoring = np.maximum(censoring, entry)
    return FollowUp(entry, np.minimum(times, censoring), np.where(times <= censoring, causes, 0))


def risks(rates: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The risk[..., edge] from the first edge, given rates[..., cause, interval]."""
    total = np.maximum(rates.sum(axis=-2), 1e-300)
    new, _, survival = through_a_piece(rates[..., 0, :], total, np.diff(edges), np)
    start = np.ones_like(new[..., :1])
    alive = np.cumprod(np.concatenate([start, survival[..., :-1]], axis=-1), axis=-1)
    return np.concatenate([0 * start, np.cumsum(alive * new, axis=-1)], axis=-1)


def observed_shares(follow_up: FollowUp, edges: np.ndarray, causes: int) -> np.ndarray:
    """[interval]: the time under observation, over that which complete follow-up would give."""
    total = np.maximum(follow_up.crude_rates(edges, causes).sum(axis=0), 1e-12)
    hazards = total * np.diff(edges)
    complete = np.exp(hazards - np.cumsum(hazards)) * -np.expm1(-hazards) / total
    observed = np.average(follow_up.exposures(edges), axis=1, weights=follow_up.weights)
    return observed / np.maximum(complete, 1e-300)


def pseudo_outcomes(
    follow_up: FollowUp, edges: np.ndarray, rates: np.ndarray, target: str
) -> tuple[np.ndarray, np.ndarray]:
    """A stand-in for each row's outcome over the edges' range, and what `rates` expect of it.

    The outcome is whether the event happens or, for the "restricted_mean", the time without it.
    With Q(t) its expectation for someone at risk at t, it equals Q(start) plus all later changes
    in Q. The changes that were observed are divided by the share under observation, to make up for
    the rest. That has the right mean if rates[cause, interval, row] are right, and also if
    censoring and entry are alike for all of these rows.
    """
    shares = observed_shares(follow_up, edges, len(rates))
    exits = follow_up.intervals(edges)

    def payoff(time: np.ndarray | float) -> np.ndarray | float:
        """Of the event at that time: 1, or else the time that is lost."""
        return 1.0 if target == "mean" else edges[-1] - time

    changes = np.zeros(len(exits))
    later = np.zeros(len(exits))  # Q at the interval's end
    for k, (low, high) in reversed(list(enumerate(itertools.pairwise(edges)))):
        rate, total = rates[0, k], np.maximum(rates[:, k].sum(axis=0), 1e-300)
        times = np.clip([follow_up.entry, follow_up.exit, np.full(len(exits), low)], low, high)
        new, lost, survival = through_a_piece(rate, total, high - times, np)
        first, last, later = new * payoff(high) + lost * (target != "mean") + survival * later
        ends = (exits == k) & (follow_up.cause > 0)
        jumps = np.where(ends, (follow_up.cause == 1) * payoff(follow_up.exit) - last, 0)
        if shares[k] > 0:
            changes += (last - first + jumps) / shares[k]
    if target == "mean":
        return later + changes, later
    length = edges[-1] - edges[0]
    return length - later - changes, length - later
