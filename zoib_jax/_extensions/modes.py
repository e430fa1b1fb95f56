"""The modes of a study and of its extensions, and posteriors made from those without sampling."""

import itertools
import zlib
from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from zoib_jax._base.errors import collect_warnings
from zoib_jax._inference.asymptotic.laplace import Laplace
from zoib_jax._inference.asymptotic.shrinkage import WorkingModel
from zoib_jax._inference.posterior import ByParameter, Posterior
from zoib_jax._model.blocks import Block, by_factor, by_predictor, with_random_effects
from zoib_jax._model.groups import Factor
from zoib_jax._model.plan import Plan
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.priors import Key
from zoib_jax._model.study import Study

_FEWEST_ROWS = 20
_DRAWS = 256
_MANY_ROWS = 20_000  # beyond which half as many must do


class AtMode(NamedTuple):
    """A study, with each block at its mode."""

    study: Study
    plan: Plan
    blocks: list[Block]
    modes: list[Laplace]

    def keys(self, block: Block) -> list[Key]:
        """The name of each entry of a block's θ."""
        keys: list[Key] = []
        for p in block.predictors:
            keys += itertools.compress(p.keys, self.plan.coordinates[p].scales)
            keys += (Key(p.model, f"{p.name} shrunk", str(k)) for k in range(p.shrunk_width))
        return keys

    @property
    def coefficients(self) -> ByParameter:
        thetas = ([mode.theta[place] for place in mode.places] for mode in self.modes)
        return self.plan.coefficients(by_predictor(self.blocks, thetas))

    def working_model(self, predictor: Predictor) -> WorkingModel | None:
        """None if the predictor is fixed, or has too few rows for any more terms."""
        for block, mode in zip(self.blocks, self.modes, strict=True):
            if predictor in block.predictors and block.data.rows.sum() >= _FEWEST_ROWS:
                number = block.predictors.index(predictor)
                return mode.working_model(number, is_spread=predictor.role == "spread")
        return None


class Modes:
    """Finds modes. An extension leaves most blocks as they were, so each is found once."""

    def __init__(self, study: Study) -> None:
        self._sampling = study.sampling
        self._start: dict[Key, float] = {}  # where each coefficient was first found
        self._modes: dict[Hashable, Laplace] = {}

    def of(self, study: Study) -> AtMode:
        with collect_warnings():  # these are the fit's to give
            plan = Plan(study.variables)
        blocks = with_random_effects(plan.blocks, study.factors)
        at = AtMode(study, plan, blocks, [])
        return at._replace(modes=[self._of_block(block, at.keys(block)) for block in blocks])

    def _of_block(self, block: Block, keys: list[Key]) -> Laplace:
        terms = tuple(
            (p.model, p.name, p.design, p.shrunk and p.shrunk.design, *p.random_texts)
            for p in block.predictors
        )
        model = (terms, tuple(grouping.cohorts for grouping in block.data.groupings))
        if model not in self._modes:
            start = np.array([self._start.get(key, 0.0) for key in keys])
            self._modes[model] = Laplace(block.data, self._sampling, start)
            if not start.any():
                self._start.update(zip(keys, self._modes[model].theta, strict=True))
        return self._modes[model]

    def keep_only(self, kept: Iterable[AtMode]) -> None:
        """Forget the other modes, each of which holds several arrays as long as the data."""
        wanted = {mode for at in kept for mode in at.modes}
        self._modes = {key: mode for key, mode in self._modes.items() if mode in wanted}


def draws_for(study: Study) -> int:
    """How many draws an approximate posterior has."""
    return _DRAWS // 2 if len(study.frame) > _MANY_ROWS else _DRAWS


class Normals:
    """Standard normal draws by name, in opposite pairs.

    A name has the same ones in every model, so that noise cancels between models.
    """

    def __init__(self, count: int) -> None:
        self._half = count // 2
        self._rng = np.random.default_rng(0)
        self._spare: list[np.ndarray] = []
        self._known: dict[Key, np.ndarray] = {}

    def of(self, key: Key) -> np.ndarray:
        """[draw]. As many coefficients as can be are exactly uncorrelated, which steadies SDs."""
        if key not in self._known:
            if not self._spare:
                basis = np.linalg.qr(self._rng.normal(size=(self._half, self._half)))[0]
                self._spare = list(basis * np.sqrt(self._half))
            self._known[key] = self._spare.pop()
        return np.concatenate([self._known[key], -self._known[key]])

    def by_group(self, factor: Factor, effect: int) -> np.ndarray:
        """[draw, group]."""
        seed = zlib.crc32(repr((factor.column, factor.effects[effect])).encode())
        half = np.random.default_rng(seed).normal(size=(self._half, len(factor.levels)))
        return np.concatenate([half, -half])


def approximate(
    at: AtMode, normals: Normals, first: Collection[Key], robust: Collection[Laplace]
) -> Posterior:
    """Normal draws around the modes, with the sandwich covariance in the `robust` ones.

    `first` are the coefficients of the fitted model.
    """
    study = at.study
    factors = {factor.column: factor for factor in study.factors}
    thetas, effects = [], []
    for block, mode in zip(at.blocks, at.modes, strict=True):
        keys = at.keys(block)
        order = np.argsort([key not in first for key in keys], kind="stable")
        z = np.column_stack(list(map(normals.of, keys)))
        theta = mode.draws(z, order, robust=mode in robust)
        thetas.append([theta[None, :, place] for place in mode.places])
        by_group = [
            np.stack([normals.by_group(factors[name], k) for k in numbers], axis=1)
            for name, numbers in block.effects.items()
        ]
        effects.append(mode.effects(theta, by_group))
    coefficients = at.plan.coefficients(by_predictor(at.blocks, thetas))
    groups = by_factor(study.factors, at.blocks, effects)
    return Posterior(coefficients, [], [], groups=groups)


def _change_of_basis(design: np.ndarray, wider: np.ndarray) -> np.ndarray:
    """The matrix that turns coefficients of one design into those of a design that spans it."""
    if design is wider:
        return np.eye(design.shape[1])
    return linalg.pinvh(wider.T @ wider) @ (wider.T @ design)


def embedded(posterior: Posterior, study: Study, wider: Study) -> Posterior:
    """A study's draws as draws of an extension of it, whose compiled kernels then serve both."""
    coefficients = {model: dict(by_name) for model, by_name in posterior.coefficients.items()}
    for predictor, target in zip(study.predictors, wider.predictors, strict=True):
        change = _change_of_basis(predictor.design.factual, target.design.factual)
        values = posterior.coefficients[predictor.model][predictor.name]
        coefficients[predictor.model][predictor.name] = values @ change.T
    groups: dict[str, dict[str, np.ndarray]] = {}
    for factor in study.factors:
        into = next(f for f in wider.factors if f.column == factor.column)
        places = {(t.model, t.parameter): (t, place) for t, place in into.places.items()}
        change = np.zeros((len(into.effects), len(factor.effects)))
        for term, place in factor.places.items():
            other, rows = places[term.model, term.parameter]
            change[rows, place] = _change_of_basis(term.design.factual, other.design.factual)
        drawn = posterior.groups[factor.column]
        groups[factor.column] = {
            "effects": (change @ drawn["effects"]).astype(np.float32),
            "root": change @ drawn["root"] @ np.eye(*change.shape[::-1]),
        }
    return Posterior(coefficients, [], [], groups=groups)
