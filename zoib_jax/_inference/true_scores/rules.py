"""Quadrature rules for standard normal variables, and their placement for each row."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

_HERMITE_NODES = {1: 7, 2: 4}  # along each axis, by the number of axes
_KEPT = 0.05  # of the last covariance, so that a row's nodes cannot collapse onto one


class Rule(NamedTuple):
    points: np.ndarray  # [axis, node], or [row, axis, node]
    weights: np.ndarray  # [node]


def rule_for(axes: int) -> Rule:
    """Gauss-Hermite, or from three axes on Stroud's rule of degree 5, which has fewer nodes."""
    if axes in _HERMITE_NODES:
        points, weights = hermegauss(_HERMITE_NODES[axes])
        places = np.array(list(itertools.product(range(len(points)), repeat=axes))).T
        return Rule(points[places], (weights / weights.sum())[places].prod(axis=0))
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

    def matched(self, nodes: np.ndarray, shares: np.ndarray) -> "Placement":
        """With the moments of these nodes, which have shares[node, row] of the posterior."""
        means = np.einsum("anr,nr->ra", nodes, shares)
        centred = nodes - means.T[:, None]
        covariances = np.einsum("anr,bnr->rab", centred * shares, centred)
        return Placement(means, (1 - _KEPT) * covariances + _KEPT * self.covariances)
