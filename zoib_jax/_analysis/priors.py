"""What the prior implies, and how much the effects lean on it."""

import jax
import numpy as np

from zoib_jax._analysis.estimation import estimate
from zoib_jax._base import arguments, limits
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.errors import InputError, collect_warnings, issue
from zoib_jax._base.random import seeds
from zoib_jax._counterfactual.population import select
from zoib_jax._effects import decompositions
from zoib_jax._effects.integration import Method, averaged, effect_index
from zoib_jax._engine.fitted import FitEngine
from zoib_jax._inference.posterior import Posterior
from zoib_jax._model.numpyro_model import effects_of, group_priors
from zoib_jax._records.context import Question
from zoib_jax._records.record import side_by_side
from zoib_jax._results.coefficients import Diagnostics
from zoib_jax._results.effects import PriorSensitivity

_MOST_WIDTHS = 20


def _refuse_bootstrap(engine: FitEngine, name: str) -> None:
    if engine.study.sampling.is_resampled:
        raise InputError(f"A bootstrap has no prior, so it has no {name}. Use inference='nuts'.")


def under_the_prior(engine: FitEngine, count: int, seed: int | None) -> FitEngine:
    """The same study, with coefficients drawn from their prior."""
    _refuse_bootstrap(engine, "prior_check()")
    rng = np.random.default_rng(seeds(engine.seed(seed), "prior", 1)[0])
    plan = engine.plan
    coefficients = plan.coefficients(
        {
            predictor: rng.normal(0, predictor.common.prior.sd, (1, count, own.basis.shape[1]))
            for predictor, own in plan.coordinates.items()
        }
    )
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
    _refuse_bootstrap(engine, "prior_sensitivity()")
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
    method = Method.checked("monte_carlo", None, None, "table")
    for width in (widths := sorted({1.0, *given})):
        own = engine
        if width != 1 or not engine.settings.is_ours:
            with collect_warnings():
                own = FitEngine(
                    study,
                    estimate(study, settings, engine.show, width),
                    settings,
                    engine.show,
                )
            problems = Diagnostics(study, own.posterior, settings).problems
            issue(x.after(f"With priors {width:g} times as wide: ") for x in problems)
        with collect_warnings():  # `shift` shows what these would say
            population = select(study)
            request, context = decompositions.decomposition(
                own, population, Question(kind, options=("control",))
            )
            records.append(averaged(own, population, method, request, context))
    record = side_by_side(records, effect_index({"prior_width": widths}, names))
    context = record.context._replace(
        question=Question("prior", options=(kind,)),
        title_phrase=(*record.context.title_phrase, " under other priors"),
        source=engine.context.source,
    )
    return PriorSensitivity(record._replace(context=context, at_K=None))
