"""A fit in ArviZ's layout."""

from typing import Any

import numpy as np
import xarray as xr

from zoib_jax._base.errors import InputError
from zoib_jax._base.wording import unused_name
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.pointwise import log_likelihood, replicate

_COMBINED: dict[str, Any] = {
    "lp": np.sum,
    "energy": np.sum,
    "n_steps": np.sum,
    "diverging": np.any,
    "acceptance_rate": np.mean,
}


def _without_slash(name: str) -> str:
    """In a tree, a slash separates groups."""
    return name.replace("/", "_")


def to_datatree(evaluator: Evaluator, part: int, seed: int | None) -> xr.DataTree:
    study, posterior, settings = evaluator.study, evaluator.posterior, evaluator.settings
    if posterior.original is not None:
        raise InputError(
            "A bootstrap has no posterior for ArviZ. Use fit.coefficients().draws, or fit with "
            "inference='nuts'."
        )
    chains, rows = slice(part * settings.chains, (part + 1) * settings.chains), study.parts[part]
    index = study.frame.index[rows]
    by_draw = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
    by_row = {
        "row": index.to_numpy()
        if index.is_unique and index.nlevels == 1
        else study.provenance.positions[rows]
    }

    reserved = {*by_draw, *by_row}
    taken = set(reserved)
    names = {r.role: unused_name(_without_slash(r.role), taken) for r in study.responses}
    in_posterior = set(reserved)

    def named(text: str) -> str:
        return unused_name(_without_slash(text), in_posterior)

    def pointwise(values: dict[str, np.ndarray]) -> xr.Dataset:
        shape, dims = (settings.chains, settings.draws, -1), (*by_draw, "row")
        return xr.Dataset(
            {names[k]: (dims, x.reshape(shape)) for k, x in values.items()}, {**by_draw, **by_row}
        )

    coefficients = {}
    for response in study.responses:
        for parameter, design in response.designs.items():
            name, (matrix, shift) = f"{response.role}_{parameter}", response.unit_change(parameter)
            values = posterior.coefficients[response.role][parameter][chains] @ matrix.T + shift
            name = named(name)
            coefficients[name] = xr.DataArray(
                values, {**by_draw, named(f"{name}_term"): design.columns}
            )

    for factor in study.factors:
        own, name = (
            {k: x[chains] for k, x in posterior.groups[factor.column].items()},
            factor.column,
        )
        terms, effects = ([" ".join(key) for key in keys] for keys in (factor.keys, factor.effects))
        coefficients[named(f"{name}_spread")] = xr.DataArray(
            factor.spreads(own["root"]), {**by_draw, named(f"{name}_spread_term"): terms}
        )
        coefficients[named(f"{name}_effect")] = xr.DataArray(
            factor.to_user_units @ own["effects"],
            {
                **by_draw,
                named(f"{name}_term"): effects,
                named(f"{name}_group"): factor.levels.to_numpy(),
            },
        )

    # ArviZ expects one value a draw, so the blocks are combined; each is kept under block_*.
    blocks = {name: values[:, chains] for name, values in posterior.statistics.items()}
    statistics: dict[str, tuple[tuple[str, ...], Any]] = {
        **{
            name: (tuple(by_draw), combine(blocks[name], axis=0))
            for name, combine in _COMBINED.items()
            if name in blocks
        },
        **{
            f"block_{name}": ((*by_draw, "block"), np.moveaxis(x, 0, -1))
            for name, x in blocks.items()
        },
    }
    groups = {
        "posterior": xr.Dataset(coefficients),
        "sample_stats": xr.Dataset(statistics, {**by_draw, "block": posterior.blocks}),
        "log_likelihood": pointwise(
            {r.role: log_likelihood(evaluator, r, part) for r in study.responses}
        ),
        "posterior_predictive": pointwise(
            {
                r.role: r.from_unit(replicate(evaluator, r, part, slice(None), seed))
                for r in study.responses
            }
        ),
        "observed_data": xr.Dataset(
            {names[r.role]: ("row", r.from_unit(r.y[rows])) for r in study.responses}, by_row
        ),
    }
    if not blocks:
        del groups["sample_stats"]
    return xr.DataTree.from_dict(groups)
