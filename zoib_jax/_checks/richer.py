"""A fit beside the richer model that its data support, both ready for any estimand."""

import functools
import itertools
import math
from collections.abc import Collection

import numpy as np

from zoib_jax._counterfactual.population import Population
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._engine.layout import Layout
from zoib_jax._extensions.candidate_tests import testable_path_products
from zoib_jax._extensions.candidates import Catalogue
from zoib_jax._extensions.extension import Extension, extended, without
from zoib_jax._extensions.feigned_curves import held_straight
from zoib_jax._extensions.modes import AtMode, Modes, Normals, approximate, draws_for, embedded
from zoib_jax._extensions.search import Search
from zoib_jax._inference.asymptotic.laplace import Laplace
from zoib_jax._inference.asymptotic.score_tests import excess_variance_test
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._model.group_columns import with_group_columns
from zoib_jax._model.priors import Key
from zoib_jax._model.study import Study
from zoib_jax._model.variable import Variable

_BARELY_SEEN = math.log(0.3)  # the p-value of a coefficient that is one standard error from 0
_EXCESS = 1.3  # times a coefficient's variance, below which no interval grows by a quarter
_EXCESS_SIGNIFICANCE = 0.005  # shared among the blocks


class Richer:
    """Its engines hold normal draws around modes, so that their errors cancel in a comparison."""

    def __init__(self, study: Study, settings: Settings, layout: Layout) -> None:
        """It needs no draws of the fit. `layout` is that of the study."""
        self._stated = study
        self._stated_layout = layout
        self._settings = settings
        self._is_bootstrap = study.sampling.is_resampled
        self._modes = Modes(study)
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            straight = held_straight(study.as_recorded, Modes(study))
            self._catalogue = Catalogue(study, lambda x: not x.is_curved_in(straight))
            self.search = Search(self._catalogue, self._modes).run()
        self.extensions = list(self.search.extensions)
        self.study = self.search.richer.study if self.extensions else study
        self._layout = Layout(self.study) if self.extensions else layout
        self._fitted_keys = {key for predictor in study.predictors for key in predictor.keys}
        self._normals = Normals(draws_for(study))
        for at in (self.search.fitted, self.search.richer):  # in one order, whatever is asked first
            for key in (key for block in at.blocks for key in at.keys(block)):
                self._normals.of(key)
        self._lacking: dict[Extension, FitEngine] = {}

    def _draws(self, at: AtMode, robust: Collection[Laplace] = ()) -> Posterior:
        robust = at.modes if self._is_bootstrap else robust
        return approximate(at, self._normals, self._fitted_keys, robust)

    def _run_by(self, study: Study, posterior: Posterior, layout: Layout) -> FitEngine:
        settings = self._settings._replace(chains=1, draws=draws_for(study))
        return FitEngine(study, posterior, settings, False, layout)

    @functools.cached_property
    def fitted(self) -> FitEngine:
        return self._run_by(self._stated, self._draws(self.search.fitted), self._stated_layout)

    @functools.cached_property
    def extended(self) -> FitEngine:
        if not self.extensions:
            return self.fitted
        return self._run_by(self.study, self._draws(self.search.richer), self._layout)

    @functools.cached_property
    def possible_products(self) -> list[Extension]:
        """The products of the treatment and the mediators that even the extended outcome lacks.

        There are none if each is so close to 0 that it could hardly move a result.
        """
        at = self.search.richer
        outcome = at.study.outcome
        if (outcome.model, outcome.location.name) in at.study.adaptation.predictors:
            return []
        products = [x.extension for x in testable_path_products(self._catalogue, at, outcome)]
        log_p = min((self.search.tested.log_p.get(x, 0) for x in products), default=0)
        return products if log_p < _BARELY_SEEN else []

    @functools.cached_property
    def with_products(self) -> FitEngine:
        at = self._modes.of(extended(self.search.richer.study, self.possible_products))
        self._modes.keep_only([self.search.fitted, self.search.richer])
        return self._run_by(at.study, self._draws(at), Layout(at.study))

    def lacking(self, extension: Extension) -> FitEngine:
        """The extended model without one extension, or any that builds on it."""
        rest = without(self.extensions, extension)
        if not rest:
            return self.fitted
        if extension not in self._lacking:
            at = self._modes.of(extended(self.search.fitted.study, rest))
            self._modes.keep_only([self.search.fitted, self.search.richer])
            draws = embedded(self._draws(at), at.study, self.study)
            self._lacking[extension] = self._run_by(self.study, draws, self._layout)
        return self._lacking[extension]

    @functools.cached_property
    def _excesses(self) -> dict[Laplace, tuple[Variable, float, float]]:
        """The extended model's blocks whose rows vary more than their family allows.

        Each comes with the variable at fault, the ratio of the variances, and the log p-value.
        """
        if self._is_bootstrap:  # its intervals do not lean on the family's variance
            return {}
        at = self.search.richer
        excesses = {}
        for block, mode in zip(at.blocks, at.modes, strict=True):
            wanted: set[Key] = set()
            for p in block.predictors:
                used = p.design.columns_using(*at.study.on_paths) | p.design.intercepts
                wanted.update(itertools.compress(p.keys, used))
            keys = at.keys(block)
            columns = [k for k, key in enumerate(keys) if key in wanted]
            if not columns:
                continue
            worst, ratio, log_p = excess_variance_test(mode, columns)
            if ratio > _EXCESS and log_p < math.log(_EXCESS_SIGNIFICANCE / len(at.blocks)):
                excesses[mode] = (at.study.variable_of(keys[worst].model), ratio, log_p)
        return excesses

    @property
    def excesses(self) -> list[tuple[Variable, float, float]]:
        return sorted(self._excesses.values(), key=lambda excess: -excess[1])

    @functools.cached_property
    def with_sandwich(self) -> FitEngine:
        """The extended model, with the sandwich covariance in each block that has an excess."""
        draws = self._draws(self.search.richer, self._excesses)
        return self._run_by(self.study, draws, self._layout)

    def population_for(self, engine: FitEngine, population: Population) -> Population:
        """The fit's population, with any columns about groups that the engine's study has."""
        stated, study = self._stated.model_frame, engine.study
        if population.frame is stated:
            return population._replace(frame=study.model_frame)
        names = study.model_frame.columns.difference(stated.columns)
        frame = population.frame
        if population.sampled:
            frame = frame.assign(**{name: study.model_frame[name].to_numpy() for name in names})
        else:
            frame = with_group_columns(study, frame, names, new_groups=population.new_groups)
        return population._replace(frame=frame)
