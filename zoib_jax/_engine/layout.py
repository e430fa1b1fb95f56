"""A study's rows and designs, in the padded tiles that kernels take."""

import functools
from typing import Any

import numpy as np

from zoib_jax._counterfactual.designs import Counterfactual
from zoib_jax._counterfactual.shrunk import ShrunkCounterfactual
from zoib_jax._engine.base import Job
from zoib_jax._gformula.mechanisms import Regressions, Regressors, Wiring
from zoib_jax._gformula.tiles import Model, Shared, Weighting, cut, tiled, with_padded_columns
from zoib_jax._model.predictor import AnyDesign
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable


class Layout:
    """Building counterfactual designs is slow, so the last ones are kept."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._widths = [len(design.columns) for design in study.designs]
        self._last: tuple[Any, dict[AnyDesign, Regressors]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies start without the caches."""
        return type(self), (self._study,)

    @functools.cached_property
    def counterfactuals(self) -> dict[AnyDesign, Counterfactual | ShrunkCounterfactual]:
        study = self._study
        of_formulas = {design: Counterfactual(study, design) for design in study.designs}
        shrunk = {term.design: ShrunkCounterfactual(study, term.design) for term in study.shrunk}
        return {**of_formulas, **shrunk}  # type: ignore[dict-item]

    def padded(self, coefficients: np.ndarray) -> np.ndarray:
        """coefficients[..., column], with as many columns as the padded designs have."""
        return with_padded_columns(coefficients, self._widths)

    def mechanism(self, variable: Variable) -> tuple[Regressions, list[AnyDesign]]:
        """A variable's predictors for the kernels, and the design of each of their terms."""
        terms: dict[Wiring, AnyDesign] = {}
        for name, p in variable.regression.predictors.items():
            constant = variable.law.takes_any_shapes and p.role == "spread" and len(p.keys) == 1
            terms[Wiring(name, name, constant=constant and not p.shrunk)] = p.design
            if p.shrunk:
                terms[Wiring(name, p.shrunk.name)] = p.shrunk.design
        for number, factor in enumerate(self._study.factors):
            for term, place in factor.places.items():
                if term.model == variable.model:
                    terms[Wiring(term.parameter, None, number, place.start)] = term.design
        return Regressions(variable.law, tuple(terms)), list(terms.values())

    def as_observed(self, design: AnyDesign, rows: np.ndarray, dtype: Any) -> Regressors:
        """A design as one tile, under each row's own treatment and mediators."""
        base = np.ascontiguousarray(self.padded(design.factual[rows]).T, dtype)[None, :, None]
        return Regressors(base, base[:, :0], np.zeros((0, 0, base.shape[1]), dtype), ())

    def arrays(
        self, job: Job, data_set: int, dtype: Any, is_bootstrap: bool
    ) -> tuple[Model, Shared]:
        """One data set's model and rows. New rows have fixed weights, even in a bootstrap."""
        study = self._study
        population = job.population
        rows = study.provenance.slices[data_set]
        weighting: Weighting = "resample" if is_bootstrap else "dirichlet"
        if population.sampled:
            weights = study.sampling.weights[rows]
            units = study.sampling.clusters[rows]
        else:
            rows = slice(0, len(population.frame))
            weighting = "fixed"
            weights = np.ones(rows.stop)
            units = np.zeros(rows.stop, np.int32)
        groups = [f.codes_of(population.frame[f.column].iloc[rows]) for f in study.factors]
        apart = 0
        if population.apart is not None:
            units = groups[population.apart]
            apart = len(study.factors[population.apart].levels)
            weighting = "fixed"
            weights = 1 / np.bincount(units)[units]
        # A subgroup's rows are repeated in place of the others: less noise, for the same program.
        order = np.resize(np.flatnonzero(population.selected[rows]), len(weights))
        weights = weights[order] / np.bincount(order)[order]
        regressors = self._regressors(job, rows.start + order, dtype)
        mechanisms, designs = zip(*map(self.mechanism, study.variables), strict=True)
        is_resampled = weighting == "resample"
        model = Model(mechanisms, job.schedule, weighting, population.new_groups, apart)
        return model, Shared(
            tuple([regressors[design] for design in of_terms] for of_terms in designs),
            cut(weights.astype(dtype), pad_with_zeros=True),
            cut(units[order]),
            tuple(cut(codes[order]) for codes in groups),
            resamples=study.data_sets[data_set].sampling.resamples if is_resampled else None,
        )

    def _regressors(self, job: Job, rows: np.ndarray, dtype: Any) -> dict[AnyDesign, Regressors]:
        population = job.population
        levels = (population.control, population.treated)
        reusable = population.frame is self._study.model_frame and not job.held
        key = (levels, dtype, rows.tobytes())
        last = self._last
        if reusable and last is not None and last[0] == key:
            return last[1]
        frame = population.frame.iloc[rows]
        arms = list(map(self._study.specification.arm, levels))
        by_design = {}
        for design, counterfactual in self.counterfactuals.items():
            factual = design.factual[rows] if population.frame is self._study.model_frame else None
            regressors = counterfactual.regressors(frame, arms, job.held, factual)
            by_design[design] = tiled(regressors, self._widths, dtype)
        if reusable:
            self._last = (key, by_design)
        return by_design
