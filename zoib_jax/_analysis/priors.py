"""What the prior implies, and how much the effects lean on it."""

import jax
import numpy as np

from zoib_jax._analysis import group_sites
from zoib_jax._analysis.estimation import estimate
from zoib_jax._base import arguments, limits
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.errors import InputError, collect_warnings, warn
from zoib_jax._base.random import seeds
from zoib_jax._data.population import select
from zoib_jax._effects import decompositions
from zoib_jax._effects.evaluator import Evaluator
from zoib_jax._effects.integration import Method, effect_index
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._results.coefficients import Diagnostics
from zoib_jax._results.effects import PriorSensitivity
from zoib_jax._results.record import side_by_side

_MOST_WIDTHS = 20


def _refuse_bootstrap(evaluator: Evaluator, name: str) -> None:
    if evaluator.copies:
        raise InputError(f"A bootstrap has no prior, so it has no {name}. Use inference='nuts'.")


def under_the_prior(evaluator: Evaluator, count: int, seed: int | None) -> Evaluator:
    """The same study, with coefficients drawn from their prior."""
    _refuse_bootstrap(evaluator, "prior_check()")
    rng, scale = (
        np.random.default_rng(seeds(evaluator.seed(seed), "prior", 1)[0]),
        evaluator.settings.prior_scale,
    )
    coefficients = {
        role: own.coefficients(
            {
                k: rng.normal(0, scale, (1, count, np.count_nonzero(x)))
                for k, x in own.scales.items()
            },
            (1, count),
        )
        for role, own in evaluator.plans.items()
    }
    groups = {}
    for factor in evaluator.study.factors:
        with usual_rules():
            sites = {
                name: np.asarray(prior.sample(jax.random.key(rng.integers(2**31)), (1, count)))
                for name, prior in group_sites.priors(factor, evaluator.plans).items()
            }
        groups[factor.column] = jax.tree.map(
            np.float32, group_sites.assembled(factor, evaluator.plans, sites)
        )
    settings = evaluator.settings._replace(chains=1, draws=count)
    return Evaluator(
        evaluator.study, Posterior(coefficients, [], [], groups=groups), settings, evaluator.show
    )


def prior_sensitivity(
    evaluator: Evaluator, widths: object, estimand: str | None
) -> PriorSensitivity:
    _refuse_bootstrap(evaluator, "prior_sensitivity()")
    study, settings = evaluator.study, evaluator.settings
    given = [
        arguments.positive_number("Each width", x)
        for x in arguments.finite_numbers("widths", widths)
    ]
    limits.enforce("widths", len(given), _MOST_WIDTHS, "Each is a new fit; ask for fewer.")
    kind, own_sampler = (
        decompositions.main_kind(study) if estimand is None else estimand,
        settings.inference == "nuts",
    )
    names = decompositions.table_of(evaluator, kind).names
    if not own_sampler:  # every width, 1 included, is then sampled alike
        settings = Settings("nuts", 4, 1000, 200, settings.prior_scale, None, settings.seed)
    records, method = [], Method.checked("monte_carlo", None, None, "table")
    for width in (widths := sorted({1.0, *given})):
        own = evaluator
        if width != 1 or not own_sampler:
            with collect_warnings():
                own = Evaluator(
                    study,
                    estimate(study, settings, evaluator.show, width),
                    settings,
                    evaluator.show,
                )
            for problem in Diagnostics(study, own.posterior, "nuts").problems:
                warn(f"With priors {width:g} times as wide: {problem}")
        with collect_warnings():  # `shift` shows what these would say
            records.append(
                decompositions.decomposition(own, select(study), method, kind, "mean", "difference")
            )
    record = side_by_side(records, effect_index({"prior_width": widths}, names))
    context = record.context._replace(
        estimand=("prior", kind),
        title=f"{record.context.title} under other priors",
        source=evaluator.source,
    )
    return PriorSensitivity(record._replace(context=context, at_K=None))
