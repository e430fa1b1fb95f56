"""Rank-normalised R-hat and effective sample sizes (Vehtari and others, 2021).

These work on all parameters at once. For 4 chains of 1,000 draws, arviz-stats 1.3 took 0.50 s
against 0.20 s for 140 parameters, and 7.4 s against 2.9 s for 2,000, and every fit would wait for
it. The tests hold these to its values.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    # Tied values share the mean of their first and last positions.
    position = np.arange(count)
    changes = np.pad(ordered[:, 1:] != ordered[:, :-1], [(0, 0), (1, 1)], constant_values=True)
    first = np.maximum.accumulate(np.where(changes[:, :-1], position, 0), axis=1)
    last = np.minimum.accumulate(np.where(changes[:, 1:], position, count)[:, ::-1], axis=1)[
        :, ::-1
    ]
    by_double_rank = ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_double_rank[first + last], axis=1)
    return scores.reshape(draws.shape)


def _rhat(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[-1]
    within = draws.var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt(draws.mean(axis=-1).var(axis=-1, ddof=1) / within + (length - 1) / length)


def _ess(draws: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimator."""
    _, chains, length = draws.shape
    size = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(draws - draws.mean(axis=-1, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, size)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    total = autocovariance[:, :1] + draws.mean(axis=-1).var(axis=-1, ddof=1, keepdims=True)
    rho = 1 - (within - autocovariance) / total
    rho[:, 0] = 1

    count = (length - 1) // 2
    even = rho[:, 0 : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    time = 2 * np.where(kept, np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    end = (np.arange(len(rho)), kept.sum(axis=1))
    time += np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def mean_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for the mean of each of draws[parameter, chain, draw]."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return _ess(_split(draws))


def convergence(draws: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat, bulk ESS and tail ESS for each of draws[parameter, chain, draw]."""
    halves = _split(draws)
    scores = _normal_scores(halves)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    tails = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "rhat": np.maximum(_rhat(scores), _rhat(_normal_scores(folded))),
            "ess_bulk": _ess(scores),
            "ess_tail": np.minimum(*(_ess((halves <= cut).astype(float)) for cut in tails)),
        }
