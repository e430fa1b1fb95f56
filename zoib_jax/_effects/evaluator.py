"""Feed a study and its draws to the kernels."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoib_jax._base import arguments, limits
from zoib_jax._base.compile import on_cpu
from zoib_jax._base.errors import InputError
from zoib_jax._base.progress import Progress
from zoib_jax._base.random import seeds
from zoib_jax._data.counterfactual import Counterfactual
from zoib_jax._data.design import Design
from zoib_jax._data.population import Population
from zoib_jax._data.study import Response, Study
from zoib_jax._gformula import predictive
from zoib_jax._gformula.driver import Kernel, compile_ahead, is_finite, map_draws, take
from zoib_jax._gformula.world import (
    TILE_ROWS,
    Draw,
    Model,
    Regressors,
    World,
    cut,
    in_pieces,
    tiled,
)
from zoib_jax._inference.posterior import ByParameter, Posterior, Settings
from zoib_jax._results.record import Context

# A bootstrap's point estimate comes from the original sample. This many copies of it follow the
# resamples through each kernel, so that its own simulation error is negligible.
_COPIES_OF_ORIGINAL = 64
_COST_OF_SOLVING = 200


def _bytes_a_draw(rows: int, width: int, dtype: Any) -> int:
    return np.dtype(dtype).itemsize * (4 * rows + min(rows, TILE_ROWS) * (128 + 8 * width))


class Evaluator:
    """Results come back with a leading axis of draws, followed by any copies of the original."""

    def __init__(
        self, study: Study, posterior: Posterior, settings: Settings, show: bool | None
    ) -> None:
        self.study, self.posterior, self.settings, self.show = study, posterior, settings, show
        self.probing = False
        self.chains = settings.chains * len(study.parts)
        self.copies = 0 if posterior.original is None else _COPIES_OF_ORIGINAL * len(study.parts)
        self.count = self.chains * settings.draws + self.copies
        self._counterfactuals: dict[Design, Counterfactual] = {}
        self._last: tuple[Any, dict[Design, Regressors]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies start without the caches."""
        return type(self), (self.study, self.posterior, self.settings, self.show)

    @functools.cached_property
    def source(self) -> str:
        """What tells this fit from others, and stays the same in its copies."""
        digest = hashlib.blake2b(str(self.settings.seed).encode(), digest_size=16)
        for values in jax.tree.leaves(self.posterior.coefficients):
            digest.update(values[:, :8].tobytes())
        return digest.hexdigest()

    @functools.cached_property
    def uncertain(self) -> bool:
        """Whether the coefficients vary between draws, as all but pinned ones do."""
        return any((x != x[:, :1]).any() for x in jax.tree.leaves(self.posterior.coefficients))

    def counterfactual(self, design: Design) -> Counterfactual:
        if design not in self._counterfactuals:
            self._counterfactuals[design] = Counterfactual(self.study, design)
        return self._counterfactuals[design]

    def rows(self, population: Population) -> int:
        return self.study.provenance.sizes[0] if population.sampled else len(population.frame)

    def seed(self, seed: int | None) -> int:
        return self.settings.seed if seed is None else arguments.seed_number(seed)

    def context(
        self,
        estimand: tuple[Any, ...],
        title: str,
        units: str,
        population: Population | None = None,
    ) -> Context:
        study = self.study
        levels = population or study.specification
        return Context(
            estimand,
            title,
            units,
            population.description if population else "",
            study.specification.treatment,
            levels.control,
            levels.treated,
            study.mediator.column,
            study.outcome.column,
            self.chains,
            self.copies,
            self.source,
            self.uncertain,
            f"{'bootstrap' if self.copies else 'credible'} intervals from "
            f"{self.count - self.copies:,} draws",
        )

    def run(
        self,
        kernel: Kernel,
        population: Population,
        arguments: tuple[Any, ...] = (),
        *,
        seed: int | None = None,
        inverts: tuple[bool, bool] = (False, False),
        solving: bool = False,
        lambdas: np.ndarray | None = None,
        replicates: int = 1,
        width: int = 1,
        more_bytes: int = 0,
        dtype: Any = np.float32,
        only: np.ndarray | None = None,
        held: np.ndarray | None = None,
    ) -> Any:
        """Map a g-formula kernel over the draws.

        Args:
            inverts: Whether the kernel inverts the mediator's CDF, and the outcome's, by table.
            solving: Whether it solves for them instead, which takes far longer.
            lambdas: The λ values [draw, λ].
            replicates: How often the kernel visits each row.
            width: How many values it holds for each row at once.
            more_bytes: What else it holds for each draw.
            only: The numbers of the draws wanted, ascending.
            held: The values at which the kernel holds the mediator, in the user's units.
        """
        study = self.study
        draws, part_of = self._draws(self.seed(seed), dtype, lambdas)
        if only is not None:
            draws, part_of = take(draws, only), part_of[only]
        rows = self.rows(population)
        work = len(part_of) * rows * replicates * width
        limits.enforce("simulated values", work, limits.SIMULATED_VALUES, "Lower K or draws.")
        tables = [
            r.law.table() if used else None
            for r, used in zip(study.responses, inverts, strict=True)
        ]
        size = _bytes_a_draw(rows, width, dtype) + more_bytes
        cost = (1 + width / 4) * (_COST_OF_SOLVING if solving else 1)
        results, order = [], []
        with Progress("Computing effects", len(part_of), self.show) as progress:
            for part in np.unique(part_of):
                order.append(np.flatnonzero(part_of == part))
                model, world = self._world(
                    population, study.parts[part], dtype, tuple(tables), held
                )
                found = map_draws(
                    kernel,
                    model,
                    in_pieces(world, replicates, cost, on_cpu()),
                    take(draws, order[-1]),
                    arguments,
                    size,
                    progress,
                )
                results.append(found)
        merged = take(
            jax.tree.map(lambda *x: np.concatenate(x), *results), np.argsort(np.concatenate(order))
        )
        if failed := np.count_nonzero(~is_finite(merged)):
            raise InputError(
                f"The effects are undefined in {failed} of {len(part_of)} draws. Either a subgroup "
                "is so small that resamples miss it, or the model overflows at these covariate "
                "values. Widen the subgroup, or simplify the model."
            )
        return merged

    def with_coefficients(self, coefficients: ByParameter, *, probing: bool = False) -> "Evaluator":
        """The same study and keys with other coefficients, sharing the designs built so far.

        With `probing` they are [1, draw, column] for the first data set, and all draws get the same
        random numbers, so that they differ through their coefficients alone.
        """
        other = copy.copy(self)
        vars(other).update(
            vars(self),
            posterior=dataclasses.replace(self.posterior, coefficients=coefficients),
            probing=probing,
            show=False,
        )
        return other

    def rehearsal(
        self, kernel: Kernel, population: Population, arguments: tuple[Any, ...]
    ) -> Callable[[], None]:
        """A job that compiles what `run` needs for a kernel that inverts the mediator's CDF."""
        draws, _ = self._draws(0, np.float32, None)
        model, world = self._world(population, self.study.parts[0], np.float32, (None, None))
        size = _bytes_a_draw(self.study.provenance.sizes[0], 1, np.float32)

        def job() -> None:
            tables = (self.study.mediator.law.table(), None)
            (whole, *_) = in_pieces(world._replace(tables=tables), 1, 1, True)
            compile_ahead(kernel, model, whole, draws, arguments, size)

        return job

    def _draws(self, seed: int, dtype: Any, lambdas: np.ndarray | None) -> tuple[Draw, np.ndarray]:
        """All draws, and the data set to which each belongs."""
        posterior, parts = self.posterior, len(self.study.parts)
        if self.probing:
            probes = jax.tree.map(lambda x: x[0].astype(dtype), posterior.coefficients)
            first = np.zeros(len(jax.tree.leaves(probes)[0]), int)
            same = seeds(seed, "probes", 2)
            return Draw(
                probes["mediator"], probes["outcome"], same[first], first > 0, same[first + 1]
            ), first
        genuine = self.count - self.copies
        coefficients = jax.tree.map(lambda x: x.reshape(genuine, -1), posterior.coefficients)
        part_of = np.repeat(np.arange(parts), genuine // parts)
        # ω is part of a posterior draw, so it follows the fit's seed: results then agree on it.
        weights_keys = seeds(self.settings.seed, "weights", self.count)
        if posterior.resample_keys is not None:
            weights_keys[:genuine] = posterior.resample_keys.reshape(-1, 2)
            copied = np.repeat(np.arange(parts), _COPIES_OF_ORIGINAL)
            coefficients = jax.tree.map(
                lambda x, original: np.concatenate([x, original[copied]]),
                coefficients,
                posterior.original,
            )
            part_of = np.concatenate([part_of, copied])
        coefficients, lambdas = jax.tree.map(lambda x: x.astype(dtype), (coefficients, lambdas))
        resampled = np.arange(self.count) < genuine
        keys = seeds(seed, "simulation", self.count)
        return Draw(
            coefficients["mediator"],
            coefficients["outcome"],
            weights_keys,
            resampled,
            keys,
            lambdas,
        ), part_of

    def _world(
        self,
        population: Population,
        rows: slice,
        dtype: Any,
        tables: tuple[Any, ...],
        held: np.ndarray | None = None,
    ) -> tuple[Model, World]:
        study = self.study
        if population.sampled:
            weighting = "dirichlet" if self.posterior.original is None else "resample"
            weights, units = study.survey_weights(rows), study.clusters(rows)
        else:
            rows, weighting = slice(0, len(population.frame)), "fixed"
            weights, units = np.ones(rows.stop), np.zeros(rows.stop, np.int32)
        # A subgroup's rows are repeated in place of the others: less noise, for the same program.
        order = np.resize(np.flatnonzero(population.selected[rows]), len(weights))
        weights = weights[order] / np.bincount(order)[order]
        regressors = self._regressors(population, rows.start + order, dtype, held)
        mediator, outcome = (
            {name: regressors[design] for name, design in response.designs.items()}
            for response in study.responses
        )
        model = Model(
            study.mediator.law,
            study.outcome.law,
            weighting,
            int(units.max()) + 1 if weighting == "resample" else 0,
        )
        weights = cut(weights.astype(dtype), pad_with_zeros=True)
        return model, World(mediator, outcome, weights, cut(units[order]), tables)

    def _regressors(
        self, population: Population, rows: np.ndarray, dtype: Any, held: np.ndarray | None
    ) -> dict[Design, Regressors]:
        levels, last = (population.control, population.treated), self._last
        reusable = population.frame is self.study.model_frame and held is None
        key = (levels, dtype, rows.tobytes())
        if reusable and last is not None and last[0] == key:
            return last[1]
        frame = population.frame.iloc[rows]
        found = {
            design: tiled(self.counterfactual(design).regressors(frame, levels, held), dtype)
            for design in self.study.designs
        }
        if reusable:
            self._last = (key, found)
        return found

    def replicate(self, response: Response, part: int, which: Any, seed: int | None) -> np.ndarray:
        """Unit-scale data[draw, row] simulated at the observed predictors."""
        table = response.law.table()
        return self._on_observed(
            predictive.replicate, response, part, which, seed, np.float32, table
        )

    def log_likelihood(self, response: Response, part: int) -> np.ndarray:
        """[draw, row], with densities in the user's units."""
        values = self._on_observed(
            predictive.log_likelihood, response, part, slice(None), None, np.float64, None
        )
        return values - np.log(response.scale.span) * ~response.on_mass[self.study.parts[part]]

    def _on_observed(
        self,
        kernel: Callable[..., Any],
        response: Response,
        part: int,
        which: Any,
        seed: int | None,
        dtype: Any,
        table: Any,
    ) -> np.ndarray:
        rows, chains = self.study.parts[part], self.settings.chains
        values = {
            name: x[part * chains : (part + 1) * chains].reshape(-1, x.shape[-1]).astype(dtype)
            for name, x in self.posterior.coefficients[response.role].items()
        }
        keys = seeds(self.seed(seed), f"replicate {response.role}", chains * self.settings.draws)
        draws = take(predictive.Coefficients(values, keys), which)
        count, y = len(draws.key), response.y[rows].astype(dtype)
        remedy = "Fit fewer draws or rows for pointwise results."
        limits.enforce("draws × rows", count * len(y), limits.STORED_VALUES, remedy)
        matrices = {
            d: np.ascontiguousarray(d.factual[rows].T, dtype)
            for d in set(response.designs.values())
        }
        observed = predictive.Observed(
            {k: matrices[d] for k, d in response.designs.items()}, y, table
        )
        with Progress(f"Predicting the {response.role}", count, self.show) as progress:
            model = predictive.OneModel(response.law)
            return map_draws(kernel, model, [observed], draws, (), 128 * len(y), progress)
