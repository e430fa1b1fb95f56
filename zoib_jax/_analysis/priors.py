"""What the prior implies, and how much the effects lean on it."""

import jax
import numpy as np

from zoib_jax._analysis.refitting import limit_refits, over_refits, refit
from zoib_jax._base import arguments
from zoib_jax._base.calls import method
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.errors import InputError
from zoib_jax._base.random import seeds
from zoib_jax._effects import decompositions
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._inference.posterior import Posterior
from zoib_jax._model import remedies
from zoib_jax._model.numpyro_model import effects_of, group_priors
from zoib_jax._model.remedies import offering
from zoib_jax._records.context import Question
from zoib_jax._results.effects import PriorSensitivity


def _refuse_bootstrap(engine: FitEngine, name: str) -> None:
    if engine.study.sampling.is_resampled:
        remedy = offering(" Use ", remedies.nuts(engine.study), ".")
        raise InputError("A bootstrap has no prior, so it has no ", method(name), ".", remedy)


def under_the_prior(engine: FitEngine, count: int, seed: int | None) -> FitEngine:
    """The same study, with coefficients drawn from their prior."""
    _refuse_bootstrap(engine, "prior_check")
    rng = np.random.default_rng(seeds(engine.seed(seed), "prior", 1)[0])
    plan = engine.plan
    thetas = {}
    for predictor, coordinates in plan.coordinates.items():
        common = np.full(coordinates.basis.shape[1], predictor.common.prior.sd)
        sds = np.r_[common, np.ones(predictor.shrunk_width)]
        thetas[predictor] = rng.normal(0, sds, (1, count, len(sds)))
    coefficients = plan.coefficients(thetas)
    groups = {}
    for factor in engine.study.factors:
        with usual_rules():
            sites = {
                name: np.asarray(prior.sample(jax.random.key(rng.integers(2**31)), (1, count)))
                for name, prior in group_priors(factor, plan).items()
            }
        groups[factor.column] = jax.tree.map(np.float32, effects_of(factor, plan, sites))
    settings = engine.settings._replace(chains=1, draws=count)
    return FitEngine(
        engine.study, Posterior(coefficients, [], [], groups=groups), settings, engine.show
    )


def prior_sensitivity(engine: FitEngine, widths: object, estimand: str | None) -> PriorSensitivity:
    _refuse_bootstrap(engine, "prior_sensitivity")
    study, settings = engine.study, engine.settings
    given = [
        arguments.positive_number("Each width", x)
        for x in arguments.finite_numbers("widths", widths)
    ]
    limit_refits("widths", given)
    question = Question(decompositions.kind_of(study, estimand), options=("control",))

    def at(width: float) -> FitEngine:
        if width == 1 and settings.is_ours:  # for draws from elsewhere, it is sampled too
            return engine
        return refit(study, settings.for_refitting(), engine.show, width)

    grid = sorted({1.0, *given})
    return PriorSensitivity(
        over_refits(engine, "prior_width", grid, at, question, " under other priors")
    )
