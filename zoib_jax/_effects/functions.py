"""The engine of a model that is given as functions."""

import secrets
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zoib_jax._base import arguments
from zoib_jax._base.compile import usual_rules, widest
from zoib_jax._base.errors import InputError, examples
from zoib_jax._base.random import seeds
from zoib_jax._data.population import Population
from zoib_jax._data.responses import Scale
from zoib_jax._effects import probing
from zoib_jax._effects.engine import Engine
from zoib_jax._gformula.driver import Programs, take
from zoib_jax._gformula.functions import DistributionLaw, as_the_user_would
from zoib_jax._gformula.tiles import Draw, Model, Shared, cut
from zoib_jax._gformula.worlds import Schedule
from zoib_jax._results.record import Context, Modelled


class _Variable(NamedTuple):
    kind: str
    column: str
    law: DistributionLaw
    y: np.ndarray  # simulated, since there are no data
    scale: Scale = Scale(0.0, 1.0)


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
        found = examples(f"{name}{path}: {length}" for path, length in lengths.items())
        raise InputError(
            f"The {name} that the mediator and outcome functions get must be arrays with one "
            f"number "
            f"of {axis} on their first axis, but have {found or 'none'}."
        )
    return tree, min(lengths.values())


class FunctionEngine(Engine):
    parents, copies = ((), (0,)), 0

    @usual_rules()
    def __init__(
        self, draws: Any, functions: dict[str, Any], covariates: Any, seed: int, show: bool | None
    ) -> None:
        self.dtype, self.default_seed, self.show = widest(), arguments.seed_number(seed), show
        self.thetas, self.count = _stacked("draws", draws, "draws", self.dtype)
        rows = np.asarray(covariates) if isinstance(covariates, list) else covariates
        x, self._rows = _stacked("covariates", rows, "rows", self.dtype)
        self._source = secrets.token_hex(16)
        self._uncertain = any((leaf != leaf[:1]).any() for leaf in jax.tree.leaves(self.thetas))

        few = jax.tree.map(
            jnp.asarray, take(x, np.arange(probing.ROWS) * self._rows // probing.ROWS)
        )
        given = ((few,), (np.ones(probing.ROWS, self.dtype), few))
        with as_the_user_would(self.dtype):
            laws = [
                probing.law_of(role, function, take(self.thetas, 0), by_row, self.dtype)
                for (role, function), by_row in zip(functions.items(), given, strict=True)
            ]
            self.mechanisms, simulated = zip(
                *probing.try_out(functions, laws, self.thetas, few), strict=True
            )
        laws = [mechanism.law for mechanism in self.mechanisms]
        self.variables = list(map(_Variable, functions, "my", laws, simulated))
        self.programs = Programs()
        self.names = [probing.describe(role, function) for role, function in functions.items()]
        self.undefined_because = (
            f"{self.names[0]} or t{self.names[1][1:]} gives NaN or infinity for some rows "
            f"or mediators."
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

    def context(
        self,
        estimand: tuple[Any, ...],
        title: str,
        units: str,
        population: Population | None = None,
    ) -> Context:
        variables = tuple(Modelled(v.kind, v.kind, v.column) for v in self.variables)
        intervals = f"credible intervals from {self.count:,} draws"
        return Context(
            estimand,
            title,
            units,
            "",
            "a",
            0,
            1,
            variables,
            1,
            0,
            self._source,
            self._uncertain,
            intervals,
            portable=False,
        )

    def against_quadrature(self, variable: int) -> str:
        return "a mediator that is given as a function"

    def _draws(
        self, population: Population, seed: int, dtype: Any, lambdas: np.ndarray | None
    ) -> tuple[Draw, np.ndarray]:
        weights, keys = (
            seeds(self.default_seed, "weights", self.count),
            seeds(seed, "simulation", self.count),
        )
        lambdas = None if lambdas is None else lambdas.astype(self.dtype)
        draws = Draw((self.thetas,) * 2, weights, np.ones(self.count, bool), keys, lambdas)
        return draws, np.zeros(self.count, int)

    def _arrays(
        self,
        schedule: Schedule,
        population: Population,
        part: int,
        dtype: Any,
        held: Mapping[int, np.ndarray],
    ) -> tuple[Model, Shared]:
        return Model(self.mechanisms, schedule, "dirichlet"), self.shared
