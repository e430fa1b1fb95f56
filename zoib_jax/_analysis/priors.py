"""What the prior implies, and how much the effects lean on it."""

import jax
import numpy as np

from zoib_jax._analysis.estimation import estimate
from zoib_jax._base import arguments, limits
from zoib_jax._base.calls import method
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.errors import Caution, InputError, collect_warnings, issue
from zoib_jax._base.random import seeds
from zoib_jax._counterfactual.population import select
from zoib_jax._effects import decompositions
from zoib_jax._effects.integration import USUAL, averaged, effect_index
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._inference.posterior import Posterior
from zoib_jax._model import remedies
from zoib_jax._model.numpyro_model import effects_of, group_priors
from zoib_jax._model.remedies import offering
from zoib_jax._records.context import Question
from zoib_jax._records.record import side_by_side
from zoib_jax._results.coefficients import Diagnostics
from zoib_jax._results.effects import PriorSensitivity

_MOST_WIDTHS = 20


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
    limits.enforce("widths", len(given), _MOST_WIDTHS, "Each is a new fit; ask for fewer.")
    kind = decompositions.kind_of(study, estimand)
    names = decompositions.table_of(engine, kind).names
    settings = settings.for_refitting()  # for draws from elsewhere, a width of 1 is sampled too
    records = []
    question = Question(kind, options=("control",))
    for width in (widths := sorted({1.0, *given})):
        refit = engine
        if width != 1 or not engine.settings.is_ours:
            with collect_warnings():
                posterior = estimate(study, settings, engine.show, width)
            refit = FitEngine(study, posterior, settings, engine.show)
            for problem in Diagnostics(study, posterior, settings).problems:
                if not engine.settings.is_ours:  # the user has no call of `fit` to change
                    problem = Caution(problem.code, problem.finding)
                issue([problem.after(f"With priors {width:g} times as wide: ")])
        with collect_warnings():  # the column `shift` shows what these warnings would say
            population = select(study)
            request, context = decompositions.decomposition(refit, population, question)
            records.append(averaged(refit, population, USUAL, request, context))
    record = side_by_side(records, effect_index({"prior_width": widths}, names))
    context = record.context._replace(
        question=Question("prior", options=(kind,)),
        title_phrase=(*record.context.title_phrase, " under other priors"),
        source=engine.context.source,
    )
    return PriorSensitivity(record._replace(context=context, at_K=None))
