"""Quadrature rules for standard normal variables, and their placement for each row."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

_NODES_ON_AN_AXIS = {1: (5, 9, 21), 2: (3, 4, 6, 11), 3: (4, 5, 7), 4: (3, 5)}  # by the axes
_NEGLIGIBLE = 1e-7
_KEPT = 0.05  # of the last covariance, so that a row's nodes cannot collapse onto one


class Rule(NamedTuple):
    points: np.ndarray  # [axis, node], or [row, axis, node]
    weights: np.ndarray  # [node]

    def in_parts(self, size: int) -> list["Rule"]:
        """Each with so many nodes. Those that fill the last have no weight to speak of."""
        spare = -len(self.weights) % size
        points = np.pad(self.points, [(0, 0), (0, spare)])
        weights = np.pad(self.weights, (0, spare), constant_values=1e-30)
        starts = range(0, len(weights), size)
        return [Rule(points[:, k : k + size], weights[k : k + size]) for k in starts]


def rules_for(axes: int) -> list[Rule]:
    """From the coarsest to the finest."""
    grids = [_gauss_hermite(axes, size) for size in _NODES_ON_AN_AXIS.get(axes, (3,))]
    return grids if axes < 3 else [_stroud(axes), *grids]


def _gauss_hermite(axes: int, size: int) -> Rule:
    """Without the far corners, which have next to no weight."""
    points, weights = hermegauss(size)
    places = np.array(list(itertools.product(range(size), repeat=axes))).T
    weights = (weights / weights.sum())[places].prod(axis=0)
    kept = weights > _NEGLIGIBLE
    return Rule(points[places[:, kept]], weights[kept])


def _stroud(axes: int) -> Rule:
    """A rule of degree 5 with positive weights, and far fewer nodes than a grid."""
    on_axes = np.sqrt((axes + 2) / 2) * np.hstack([np.eye(axes), -np.eye(axes)])
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=axes))).T
    weights = np.r_[np.full(2 * axes, 4.0), np.full(2**axes, (axes - 2) ** 2 / 2**axes)]
    points = np.hstack([on_axes, np.sqrt((axes + 2) / (axes - 2)) * corners])
    return Rule(points, weights / (axes + 2) ** 2)


class Placement(NamedTuple):
    """For each row, a normal that is close to the posterior of its standard normal variables."""

    means: np.ndarray  # [row, axis]
    covariances: np.ndarray  # [row, axis, axis]

    @classmethod
    def standard(cls, rows: int, axes: int) -> "Placement":
        return cls(np.zeros((rows, axes)), np.tile(np.eye(axes), (rows, 1, 1)))

    def of(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The nodes[axis, node, row], and log weights[node, row] for a standard normal."""
        cholesky = np.linalg.cholesky(self.covariances)
        nodes = self.means[..., None] + cholesky @ rule.points
        log_volumes = np.log(np.einsum("raa->ra", cholesky)).sum(axis=1, keepdims=True)
        log_ratios = ((rule.points**2).sum(axis=-2) - (nodes**2).sum(axis=1)) / 2
        return nodes.transpose(1, 2, 0), (np.log(rule.weights) + log_volumes + log_ratios).T

    def probed(self, rule: Rule) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, log weights and probes that `nodes.following` takes.

        The probes lie on the principal axes, since a sharper outcome narrows just one of those.
        """
        variances, directions = np.linalg.eigh(self.covariances)
        steps = directions * np.sqrt(variances)[:, None]
        probes = self.means[..., None] + np.dstack([np.zeros(self.means.shape), steps, -steps])
        points = np.broadcast_to(rule.points, (*self.means.shape, len(rule.weights)))
        log_volumes = np.log(variances).sum(axis=1, keepdims=True) / 2
        log_weights = np.log(rule.weights) + log_volumes + (points**2).sum(axis=1) / 2
        return points.transpose(1, 2, 0), log_weights.T, probes.transpose(1, 2, 0)

    def matched(self, nodes: np.ndarray, shares: np.ndarray) -> "Placement":
        """With the moments of these nodes, which have shares[node, row] of the posterior."""
        means = np.einsum("anr,nr->ra", nodes, shares)
        centred = nodes - means.T[:, None]
        covariances = np.einsum("anr,bnr->rab", centred * shares, centred)
        return Placement(means, (1 - _KEPT) * covariances + _KEPT * self.covariances)
