"""The engine of a model that is given as functions."""

import functools
import secrets
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.compile import usual_rules, widest
from zoib_jax._base.errors import InputError
from zoib_jax._base.random import seeds
from zoib_jax._base.wording import examples
from zoib_jax._counterfactual.population import Population
from zoib_jax._data.responses import UnitScale
from zoib_jax._engine import trial
from zoib_jax._engine.base import Engine, Job
from zoib_jax._gformula.driver import Programs, take
from zoib_jax._gformula.functions import as_the_user_would
from zoib_jax._gformula.tiles import Draw, Model, Shared, cut
from zoib_jax._model.variable import Simulated
from zoib_jax._records.context import Context, Modelled


def _stacked(name: str, tree: Any, axis: str, dtype: Any) -> tuple[Any, int]:
    """A pytree of arrays that share their first axis, and its length."""

    def as_array(path: Any, leaf: Any) -> np.ndarray:
        where = name + jax.tree_util.keystr(path)
        values = np.asarray(leaf)
        if values.dtype == object and isinstance(leaf, pd.DataFrame | pd.Series):
            values = np.asarray(leaf.apply(pd.to_numeric, errors="coerce"), float)
        if values.dtype.kind not in "biuf" or not values.ndim:
            raise InputError(f"{where} must be an array of numbers with a leading axis of {axis}.")
        if name == "covariates" and not np.isfinite(values).all():
            raise InputError(
                f"{where} holds text, NaN or infinity. Code it as numbers, and fill any gaps."
            )
        return values.astype(dtype) if values.dtype.kind == "f" else values

    tree = jax.tree_util.tree_map_with_path(as_array, tree)
    lengths = {jax.tree_util.keystr(path): len(x) for path, x in jax.tree.leaves_with_path(tree)}
    if len(set(lengths.values())) != 1 or not min(lengths.values()):
        listing = examples(f"{name}{path}: {length}" for path, length in lengths.items())
        raise InputError(
            f"The {name} that the mediator and outcome functions get must be arrays with one "
            f"number of {axis} on their first axis, but have {listing or 'none'}."
        )
    return tree, min(lengths.values())


class FunctionEngine(Engine):
    parents = ((), (0,))

    least_for_accelerator = 0  # the user's functions may hold arrays that are there already

    @usual_rules()
    def __init__(
        self, draws: Any, functions: dict[str, Any], covariates: Any, seed: int, show: bool | None
    ) -> None:
        self.dtype = widest()
        self.default_seed = arguments.seed_number(seed)
        self.show = show
        self.thetas, self.count = _stacked("draws", draws, "draws", self.dtype)
        rows = np.asarray(covariates) if isinstance(covariates, list) else covariates
        x, self._rows = _stacked("covariates", rows, "rows", self.dtype)
        self.draw_count = self.count
        self._source = secrets.token_hex(16)
        few = jax.tree.map(jnp.asarray, take(x, np.arange(trial.ROWS) * self._rows // trial.ROWS))
        given = ((few,), (np.ones(trial.ROWS, self.dtype), few))
        with as_the_user_would(self.dtype):
            laws = [
                trial.law_of(role, function, take(self.thetas, 0), by_row, self.dtype)
                for (role, function), by_row in zip(functions.items(), given, strict=True)
            ]
            self.mechanisms, simulated = zip(
                *trial.try_out(functions, laws, self.thetas, few), strict=True
            )
        parts = zip(functions, ("m", "y"), self.mechanisms, simulated, strict=True)
        self.variables = [
            Simulated(kind, column, x.law, UnitScale(0.0, 1.0), y) for kind, column, x, y in parts
        ]
        self.programs = Programs()
        self.names = [trial.describe(role, function) for role, function in functions.items()]
        outcome = trial.describe("outcome", functions["outcome"], "the")
        self.undefined_because = (
            f"{self.names[0]} or {outcome} gives NaN or infinity for some rows or mediators."
        )
        # A few rows are repeated to fill a tile: less noise, at no cost.
        order = np.resize(np.arange(self._rows), max(self._rows, 16))
        self.shared = Shared(
            (take(x, cut(order)),) * 2,
            cut((1 / np.bincount(order)[order]).astype(self.dtype), pad_with_zeros=True),
            cut(order.astype(np.int32)),
        )
        self.population = Population(0, 1, pd.DataFrame(), np.ones(self._rows, bool), True, "")

    def rows(self, population: Population) -> int:
        return self._rows

    @functools.cached_property
    def context(self) -> Context:
        variables = tuple(Modelled(v.kind, v.kind, v.column) for v in self.variables)
        uncertain = any((leaf != leaf[:1]).any() for leaf in jax.tree.leaves(self.thetas))
        intervals = f"credible intervals from {self.count:,} draws"
        return Context("a", 0, 1, variables, self._source, uncertain, intervals, portable=False)

    def against_quadrature(self, variable: int) -> str:
        return "a mediator that is given as a function"

    def draws(self, population: Population, seed: int, dtype: Any) -> tuple[Draw, np.ndarray]:
        weights_keys = seeds(self.default_seed, "weights", self.count)
        draws = Draw((self.thetas,) * 2, seeds(seed, "simulation", self.count), weights_keys)
        return draws, np.zeros(self.count, int)

    def arrays(self, job: Job, data_set: int, dtype: Any) -> tuple[Model, Shared]:
        return Model(self.mechanisms, job.schedule, "dirichlet"), self.shared
