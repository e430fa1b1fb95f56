"""Feed a study and its draws to the kernels."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from zoib_jax._base.errors import collect_warnings
from zoib_jax._base.random import seeds
from zoib_jax._base.wording import listed
from zoib_jax._data.counterfactual import Counterfactual
from zoib_jax._data.design import Design
from zoib_jax._data.parts import Response
from zoib_jax._data.population import Population
from zoib_jax._data.regressions import Plan, plan
from zoib_jax._data.study import Study
from zoib_jax._effects.engine import Engine, bytes_a_draw, size_of
from zoib_jax._gformula.driver import Kernel, compile_ahead
from zoib_jax._gformula.mechanisms import Regressions, Regressors, Term
from zoib_jax._gformula.tiles import Draw, Model, Shared, cut, in_pieces, tiled, with_padded_columns
from zoib_jax._gformula.worlds import Schedule
from zoib_jax._inference.posterior import ByParameter, Posterior, Settings
from zoib_jax._results.record import Context, Modelled

# A bootstrap's point estimate comes from the original sample. This many copies of it follow the
# resamples through each kernel, so that its own simulation error is negligible.
_COPIES_OF_ORIGINAL = 64


def _groups_in_words(study: Study, population: Population) -> str:
    names = listed([factor.column for factor in study.factors])
    return names and f"{'new' if population.new_groups else 'the sampled'} groups of {names}"


class Evaluator(Engine):
    """The engine of a fit."""

    undefined_because = (
        "Either a subgroup is so small that resamples miss it, or the model overflows at these "
        "covariate values. Widen the subgroup, or simplify the model."
    )

    def __init__(
        self, study: Study, posterior: Posterior, settings: Settings, show: bool | None
    ) -> None:
        self.study, self.posterior, self.settings, self.show = study, posterior, settings, show
        self.variables, self.parents, self.default_seed = (
            study.responses,
            study.parents,
            settings.seed,
        )
        self.probing = False
        self._widths = [len(design.columns) for design in study.designs]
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

    @functools.cached_property
    def plans(self) -> dict[str, Plan]:
        """Of the first data set."""
        study = self.study
        with collect_warnings():  # the fit has given them
            return {
                r.role: plan(r, study.parts[0], self.settings.prior_scale) for r in study.responses
            }

    def group_moves(self, response: Response, draws: Any) -> Iterator[tuple[str, np.ndarray]]:
        """What random effects add to each predictor of the first data set, averaged over some
        draws."""
        rows = self.study.parts[0]
        for factor in self.study.factors:
            effects = self.posterior.groups[factor.column]["effects"]
            effects = effects.reshape(-1, *effects.shape[2:])[np.atleast_1d(draws)].mean(axis=0)
            for term in (term for term in factor.terms if term.role == response.role):
                own = effects[factor.places[term[:2]], factor.codes[rows]]
                yield term.parameter, (own.T * term.design.factual[rows]).sum(axis=1)

    def counterfactual(self, design: Design) -> Counterfactual:
        if design not in self._counterfactuals:
            self._counterfactuals[design] = Counterfactual(self.study, design)
        return self._counterfactuals[design]

    def rows(self, population: Population) -> int:
        return self.study.provenance.sizes[0] if population.sampled else len(population.frame)

    def against_quadrature(self, variable: int) -> str | None:
        law, column = self.variables[variable].law, self.variables[variable].column
        if law.step and not law.summable:
            return f"the many counts of {column!r}"
        steps = (
            term for d in self.study.designs for term in self.counterfactual(d).steps(variable)
        )
        term = next(steps, None)
        return term and f"the term {term}, which jumps between the point masses of {column!r}"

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
            tuple(Modelled(r.kind, r.role, r.column) for r in study.responses),
            self.chains,
            self.copies,
            self.source,
            self.uncertain,
            f"{'bootstrap' if self.copies else 'credible'} intervals from "
            f"{self.count - self.copies:,} draws",
            study.provenance.labels,
            groups=_groups_in_words(study, population) if population else "",
            new_groups=bool(population and population.new_groups),
            imputations=len(study.parts),
        )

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
        self, kernel: Kernel, schedule: Schedule, population: Population, arguments: tuple[Any, ...]
    ) -> Callable[[], None]:
        """A job that compiles what `run` needs for a kernel that inverts CDFs by table."""
        draws, _ = self._draws(population, 0, np.float32, None)
        model, shared = self._arrays(schedule, population, 0, np.float32, {})
        size = bytes_a_draw(self.study.provenance.sizes[0], 1, np.float32, size_of(schedule))

        def job() -> None:
            (whole, *_) = in_pieces(
                shared._replace(tables=self.tables(schedule, True), held={}), 1, 1, True
            )
            compile_ahead(kernel, model, whole, draws, arguments, size)

        return job

    def padded(self, values: np.ndarray) -> np.ndarray:
        """values[..., column] with as many columns as kernels take."""
        return with_padded_columns(values, self._widths)

    def _in_order(self, coefficients: ByParameter) -> tuple[Any, ...]:
        ordered = tuple(coefficients[response.role] for response in self.study.responses)
        return jax.tree.map(self.padded, ordered)

    def _draws(
        self, population: Population, seed: int, dtype: Any, lambdas: np.ndarray | None
    ) -> tuple[Draw, np.ndarray]:
        posterior, parts = self.posterior, len(self.study.parts)
        if self.probing:
            probes = jax.tree.map(lambda x: x[0].astype(dtype), posterior.coefficients)
            first = np.zeros(len(jax.tree.leaves(probes)[0]), int)
            same = seeds(seed, "probes", 2)
            return Draw(self._in_order(probes), same[first], first > 0, same[first + 1]), first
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
        kept = (
            posterior.groups[f.column]["root" if population.new_groups else "effects"]
            for f in self.study.factors
        )
        groups = tuple(x.reshape(-1, *x.shape[2:]).astype(dtype, copy=False) for x in kept)
        return Draw(
            self._in_order(coefficients), weights_keys, resampled, keys, lambdas, groups
        ), part_of

    def _arrays(
        self,
        schedule: Schedule,
        population: Population,
        part: int,
        dtype: Any,
        held: Mapping[int, np.ndarray],
    ) -> tuple[Model, Shared]:
        study, rows = self.study, self.study.parts[part]
        if population.sampled:
            weighting = "dirichlet" if self.posterior.original is None else "resample"
            weights, units = study.survey_weights(rows), study.clusters(rows)
        else:
            rows, weighting = slice(0, len(population.frame)), "fixed"
            weights, units = np.ones(rows.stop), np.zeros(rows.stop, np.int32)
        groups = [
            factor.codes_of(population.frame[factor.column].iloc[rows]) for factor in study.factors
        ]
        apart = 0
        if population.apart is not None:
            units, apart = groups[population.apart], len(study.factors[population.apart].levels)
            weighting, weights = "fixed", 1 / np.bincount(units)[units]
        # A subgroup's rows are repeated in place of the others: less noise, for the same program.
        order = np.resize(np.flatnonzero(population.selected[rows]), len(weights))
        weights = weights[order] / np.bincount(order)[order]
        regressors = self._regressors(population, rows.start + order, dtype, held)
        terms = [self._terms(response) for response in study.responses]
        model = Model(
            tuple(
                Regressions(r.law, tuple(own))
                for r, own in zip(study.responses, terms, strict=True)
            ),
            schedule,
            weighting,
            int(units.max()) + 1 if weighting == "resample" else 0,
            population.new_groups,
            apart,
        )
        return model, Shared(
            tuple([regressors[design] for design in own.values()] for own in terms),
            cut(weights.astype(dtype), pad_with_zeros=True),
            cut(units[order]),
            tuple(cut(codes[order]) for codes in groups),
        )

    def _terms(self, response: Response) -> dict[Term, Design]:
        fixed = {Term(name): design for name, design in response.designs.items()}
        return fixed | {
            Term(term.parameter, number, factor.places[term[:2]].start): term.design
            for number, factor in enumerate(self.study.factors)
            for term in factor.terms
            if term.role == response.role
        }

    def _regressors(
        self, population: Population, rows: np.ndarray, dtype: Any, held: Mapping[int, np.ndarray]
    ) -> dict[Design, Regressors]:
        levels, last = (population.control, population.treated), self._last
        reusable = population.frame is self.study.model_frame and not held
        key = (levels, dtype, rows.tobytes())
        if reusable and last is not None and last[0] == key:
            return last[1]
        frame = population.frame.iloc[rows]
        found = {
            design: tiled(
                self.counterfactual(design).regressors(frame, levels, held), self._widths, dtype
            )
            for design in self.study.designs
        }
        if reusable:
            self._last = (key, found)
        return found
