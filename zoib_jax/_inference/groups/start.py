"""Where the sampler expands a block with random effects. It sets only the sampler's speed."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import linalg

from zoib_jax._base.progress import Progress
from zoib_jax._families.base import RowLikelihood
from zoib_jax._inference.block_data import Grouping, Padded
from zoib_jax._inference.expansion import RowExpansion, expand_on_host, expand_rows
from zoib_jax._inference.groups.membership import membership
from zoib_jax._inference.groups.mode import (
    GroupEstimates,
    find_grouped_mode,
    with_eigenvalues,
)
from zoib_jax._inference.groups.posterior import FactorArrays, Grouped
from zoib_jax._inference.mode import find_mode_from_host
from zoib_jax._inference.nuts.chains import Target
from zoib_jax._inference.nuts.whitening import Whitened, ready_to_sample
from zoib_jax._inference.priors import Normal

_CLOSE_ENOUGH = 0.02


def _coordinates(factor: GroupEstimates) -> tuple[np.ndarray, np.ndarray]:
    """The covariance in the sampler's coordinates, and rough posterior SDs of those."""
    sd = np.sqrt(np.diag(factor.covariance))
    reliable = factor.information * sd**2 / (1 + factor.information * sd**2)
    errors = sd / np.sqrt(2 * np.sum(reliable**2, axis=0) + 1e-9)
    errors /= np.hypot(sd, factor.asinh_scales)
    L = np.linalg.cholesky(factor.covariance)
    pairs = [(i, j) for i, j, _, _ in factor.structure.pairs]
    partial = [np.arctanh(L[i, j] / np.linalg.norm(L[i, j:])) for i, j in pairs]
    shared = [(reliable[:, i] @ reliable[:, j] + 3) ** -0.5 for i, j in pairs]
    return np.r_[np.arcsinh(sd / factor.asinh_scales), partial], np.r_[errors.clip(max=0.8), shared]


def _arrays(factor: GroupEstimates, crossing: Any) -> FactorArrays:
    score = factor.score + np.einsum("jqr,jr->jq", factor.hessian, factor.effects)
    coupling = factor.coupling_alone.T
    return FactorArrays(
        membership(factor.codes, factor.grouping.count),
        factor.columns,
        factor.effects.T,
        np.moveaxis(factor.hessian, 0, -1),
        score.T,
        coupling.reshape(len(coupling), -1),
        crossing,
        factor.asinh_scales,
        jax.tree.map(np.float64, factor.grouping.prior),
    )


def whiten_with_groups(
    log_likelihood: RowLikelihood,
    data: Padded,
    groupings: Sequence[Grouping],
    prior: Normal,
    progress: Progress,
) -> Whitened:
    weights = np.asarray(data.weights)
    designs = [np.asarray(design).T for design in data.designs]
    start = np.zeros(sum(map(len, data.designs)))
    beta, _ = find_mode_from_host(
        lambda theta: expand_on_host(log_likelihood, data, prior, theta)[0], weights.sum(), start
    )

    def expand(eta: np.ndarray) -> RowExpansion:
        progress.advance(0)  # which ends the search after Ctrl-C
        return expand_rows(log_likelihood, data, eta)

    beta, factors, eta, rows, hessian = find_grouped_mode(
        expand, designs, weights, groupings, beta, prior, _CLOSE_ENOUGH
    )
    crossings: list[Any] = [None] * len(factors)
    if len(factors) > 1:
        inner, outer = factors
        between = rows.hessians[np.ix_(inner.structure.predictors, outer.structure.predictors)]
        crossings[0] = inner.columns[:, None] * between * outer.columns
    centres, errors = zip(*map(_coordinates, factors), strict=True)
    whitening = linalg.block_diag(
        with_eigenvalues(hessian, lambda x: x**-0.5), np.diag(np.concatenate(errors))
    )
    exact, _, _, rounded = expand(eta)
    arrays = tuple(map(_arrays, factors, crossings))
    centre: Any = np.r_[beta, *centres]
    target = Target(data, prior, centre, whitening, list(eta), exact, arrays)
    density = Grouped(log_likelihood, tuple(factor.structure for factor in factors))
    return ready_to_sample(density, target, hessian, rounded)
