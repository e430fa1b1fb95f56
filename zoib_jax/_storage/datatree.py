"""A fit in ArviZ's layout."""

import functools
import warnings
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import unused_name
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.pointwise import log_likelihood, replicate
from zoib_jax._inference.posterior import Posterior
from zoib_jax._model.numpyro_model import site_name

_DIMENSIONS = ("chain", "draw", "row")
_COMBINED: dict[str, Any] = {
    "lp": np.sum,
    "energy": np.sum,
    "n_steps": np.sum,
    "diverging": np.any,
    "acceptance_rate": np.mean,
}


def _free_name(name: str, taken: set[str]) -> str:
    """In a tree, a slash separates groups, and a variable cannot share a dimension's name."""
    return unused_name(name.replace("/", "_"), taken)


def to_datatree(engine: FitEngine, seed: int | None) -> xr.DataTree:
    if engine.study.sampling.is_resampled:
        raise InputError(
            "A bootstrap has no posterior for ArviZ. Use fit.coefficients().draws, or fit with "
            "inference='nuts'."
        )
    study, settings = engine.study, engine.settings
    index = study.frame.index
    is_plain = index.is_unique and index.nlevels == 1
    by_row = {"row": index.to_numpy() if is_plain else study.provenance.positions}
    by_draw = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    groups = {"posterior": _posterior(engine, by_draw)}
    if engine.posterior.statistics:
        groups["sample_stats"] = _statistics(engine.posterior, by_draw)
    if study.noisy:  # a row's likelihood is then an integral, and no sum over its variables
        return _for_installed_arviz(xr.DataTree.from_dict(groups))
    scores, predicted, observed = {}, {}, {}
    taken = set(_DIMENSIONS)
    shape = (settings.chains, settings.draws, -1)
    for variable in study.variables:
        name = _free_name(variable.model, taken)
        scores[name] = (_DIMENSIONS, log_likelihood(engine, variable).reshape(shape))
        observed[name] = (
            "row",
            np.where(variable.seen, variable.observation.recorded, np.nan),
        )
        if time := variable.event_time:  # replicates would need a model of censoring
            events = np.where(variable.seen, time.follow_up.cause, np.nan)
            observed[_free_name("event", taken)] = ("row", events)
        else:
            replicated = replicate(engine, variable, slice(None), seed)
            predicted[name] = (_DIMENSIONS, variable.from_unit(replicated).reshape(shape))
    groups["log_likelihood"] = xr.Dataset(scores, by_draw | by_row)
    groups["posterior_predictive"] = xr.Dataset(predicted, by_draw | by_row)
    groups["observed_data"] = xr.Dataset(observed, by_row)
    return _for_installed_arviz(xr.DataTree.from_dict(groups))


def _for_installed_arviz(tree: xr.DataTree) -> Any:
    """ArviZ 0.x takes a tree for nested draws, and summarises data and statistics as parameters.

    So it gets the same groups in its own container.
    """
    installed = next(iter(metadata.distributions(name="arviz")), None)
    if installed is None or not installed.version.startswith("0."):
        return tree
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # it announces ArviZ 1
        import arviz
    data = arviz.from_datatree(tree)
    data.children = tree.children  # so that it can still be walked, or converted, as a tree
    return data


def _posterior(engine: FitEngine, by_draw: dict[str, Any]) -> xr.Dataset:
    named = functools.partial(_free_name, taken=set(_DIMENSIONS))
    arrays = {}
    for p in engine.study.predictors:
        name = named(site_name(p))
        values = p.in_user_units(engine.posterior.coefficients[p.model][p.name])
        arrays[name] = xr.DataArray(values, by_draw | {named(f"{name}_term"): p.design.columns})
    for factor in engine.study.factors:
        name = factor.column
        draws = engine.posterior.groups[name]
        axes: dict[str, Any] = {named(f"{name}_spread_term"): list(map(" ".join, factor.keys))}
        spreads = factor.spreads(draws["root"])
        arrays[named(f"{name}_spread")] = xr.DataArray(spreads, by_draw | axes)
        axes = {named(f"{name}_term"): list(map(" ".join, factor.effects))}
        axes[named(f"{name}_group")] = factor.levels.to_numpy()
        effects = factor.to_user_units @ draws["effects"]
        arrays[named(f"{name}_effect")] = xr.DataArray(effects, by_draw | axes)
    return xr.Dataset(arrays)


def _statistics(posterior: Posterior, by_draw: dict[str, Any]) -> xr.Dataset:
    """ArviZ expects one value a draw, so the blocks are combined. Each is kept under block_*."""
    blocks = {name: np.moveaxis(x, 0, -1) for name, x in posterior.statistics.items()}
    arrays = {k: ([*by_draw], f(blocks[k], axis=-1)) for k, f in _COMBINED.items() if k in blocks}
    arrays |= {f"block_{name}": ([*by_draw, "block"], x) for name, x in blocks.items()}
    return xr.Dataset(arrays, by_draw | {"block": posterior.blocks})
