"""The plain NumPyro model, for people who bring their own inference, and the way back to a fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from numpyro.infer import MCMC

from zoib_jax._analysis.dropping import offering_drop
from zoib_jax._analysis.fit import Fit
from zoib_jax._analysis.preparation import UNSTATED_MISSING, prepare
from zoib_jax._base import arguments
from zoib_jax._base.errors import InputError, collect_warnings, issue
from zoib_jax._base.wording import examples
from zoib_jax._checks.mean_field import warn_if_mean_field
from zoib_jax._families.base import Family
from zoib_jax._inference.posterior import Posterior, Settings
from zoib_jax._missing.incomplete import refuse_imputation
from zoib_jax._model.coordinates import Coordinates
from zoib_jax._model.groups import Factor
from zoib_jax._model.numpyro_model import (
    JointModel,
    coefficients_of,
    effects_of,
    group_priors,
    site_name,
)
from zoib_jax._model.plan import Plan
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.specification import Mediators, Specification, specify
from zoib_jax._model.study import Study
from zoib_jax._results.fitted import Fitted

_FEWEST_DRAWS = 10
# Each of our statistics: the extra field of NumPyro that holds it, and its sign there.
_STATISTICS = {
    "diverging": ("diverging", 1),
    "lp": ("potential_energy", -1),
    "energy": ("energy", 1),
    "n_steps": ("num_steps", 1),
    "acceptance_rate": ("accept_prob", 1),
}


def numpyro_model(
    data: Any,
    *,
    treatment: str,
    mediator: Mediators,
    outcome: Family | str,
    covariates: Sequence[str] = (),
    moderators: Sequence[str] = (),
    post_treatment: Sequence[Family | str] = (),
    control: Any = None,
    treated: Any = None,
    heterogeneous: bool = False,
    missing: Literal["model", "drop", "raise"] = UNSTATED_MISSING,
    prior_scale: float = 10.0,
    priors: Mapping[tuple[str, str, str], Any] | None = None,
    groups: str | Sequence[str] | None = None,
    correlate_groups: bool = False,
) -> Callable[[], None]:
    """The joint model that `fit` samples with terms="main", as a NumPyro model without arguments.

    The arguments are those of `fit`. Latent sites are named like "outcome_mu_standardised";
    deterministic ones like "outcome_mu" hold the coefficients in the user's units, in the order of
    `Fit.coefficients`. Observed sites have the models' names, and are counts or on the unit scale.
    `from_samples` turns its samples into a fit.
    """
    options: dict[str, Any] = {"control": control, "treated": treated, "moderators": moderators}
    options |= {"heterogeneous": heterogeneous, "correlate_groups": correlate_groups}
    spec = specify(
        treatment, mediator, outcome, covariates, post_treatment, groups, priors, **options
    )
    if spec.noisy:
        raise InputError(
            f"numpyro_model has no true scores, so it cannot take the scale {spec.noisy[0]!r}. Use "
            "zj.fit, or the items' mean."
        )

    def checked(spec: Specification, missing: str) -> Study:
        study = prepare(data, spec, missing, arguments.positive_number("prior_scale", prior_scale))
        if len(study.data_sets) > 1:
            raise InputError("numpyro_model takes one data set. Call it once for each imputation.")
        refuse_imputation(
            study, "numpyro_model takes only dropout in the causal order. zj.fit imputes."
        )
        return study

    with collect_warnings() as cautions, offering_drop(checked, spec, missing):
        model = JointModel(checked(spec, missing))
    model.cautions = cautions
    issue(cautions)
    return model


def from_samples(
    model: Callable[[], None],
    samples: MCMC | Mapping[str, Any],
    *,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """A fit from your own inference.

    Args:
        model: What `numpyro_model` returned.
        samples: An `MCMC` that has run, or a dict of the model's sites as [draw, term] or
            [chain, draw, term]. Only chains can be checked for convergence.
        seed: For the Bayesian bootstrap and the simulations.
        progress: Show progress bars; by default, on a terminal and in notebooks.
    """
    if not isinstance(model, JointModel):
        raise InputError(
            "from_samples needs the very model that zj.numpyro_model returned. For a model of your "
            "own, use zj.GFormula."
        )
    statistics = {}
    warmup = 0
    is_mcmc = isinstance(samples, MCMC)
    if isinstance(samples, MCMC):
        if samples.last_state is None:
            raise InputError("The MCMC has no samples yet. Call its run() first.")
        fields = samples.get_extra_fields(group_by_chain=True)
        warmup = samples.num_warmup
        statistics = {
            ours: sign * np.asarray(fields[theirs], float)[None]
            for ours, (theirs, sign) in _STATISTICS.items()
            if theirs in fields
        }
        samples = samples.get_samples(group_by_chain=True)
    if not isinstance(samples, Mapping):
        raise InputError(
            f"samples must be a NumPyro MCMC or a dict of sites, not {type(samples).__name__}."
        )
    study, plan = model.study, model.plan
    by_site = {
        v.model: {
            name: _site(samples, p, plan.coordinates[p])
            for name, p in v.regression.predictors.items()
        }
        for v in study.variables
    }
    shapes = {x.shape[:-1] for x in jax.tree.leaves(by_site)}
    if len(shapes) > 1:
        raise InputError(f"The sites have different numbers of draws: {examples(sorted(shapes))}.")
    (shape,) = shapes
    chains, draws = (1, *shape)[-2:]
    if draws < _FEWEST_DRAWS:
        raise InputError(f"There are only {draws} draws a chain. Give {_FEWEST_DRAWS} or more.")
    kind = "chains" if len(shape) == 2 else "samples"
    settings = Settings(
        kind, chains, draws, warmup, study.prior_scale, None, arguments.seed_number(seed)
    )
    coefficients = jax.tree.map(lambda x: x.reshape(chains, draws, -1), by_site)
    groups = {factor.column: _groups(samples, factor, plan, shape) for factor in study.factors}
    posterior = Posterior(coefficients, ["all"], plan.notes, statistics, groups=groups)
    with collect_warnings() as cautions:
        if not is_mcmc:
            warn_if_mean_field(study, plan, posterior)
    fit = Fit(Fitted(study, posterior, settings, model.cautions + cautions), progress)
    issue(cautions + fit.diagnostics().problems)
    return fit


def _site(samples: Mapping[str, Any], predictor: Predictor, coordinates: Coordinates) -> np.ndarray:
    """Standardised coefficients, from the latent site or else from the one in the user's units."""
    plain = site_name(predictor)
    width = len(coordinates.scales)
    site = next((key for key in (f"{plain}_standardised", plain) if key in samples), None)
    if site is None:
        raise InputError(
            f"The samples lack the site '{plain}_standardised', and have {examples(samples, 8)}. "
            "Draw them from this model; for a guide, use guide.sample_posterior(key, params, "
            "sample_shape=(1000,))."
        )
    values = np.asarray(samples[site], float)
    if values.ndim not in (2, 3) or values.shape[-1] != width:
        raise InputError(
            f"The site {site!r} has the shape {values.shape}, but must be [draw, {width}] or "
            f"[chain, draw, {width}]. Draw several samples from this model."
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"The site {site!r} holds NaN or infinity, so the inference failed. Run it again."
        )
    if site == plain:
        values = (predictor.standardised(values) - coordinates.fixed) @ np.linalg.inv(
            coordinates.mixing
        ).T
    return coefficients_of(coordinates, values)


def _groups(
    samples: Mapping[str, Any], factor: Factor, plan: Plan, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    sites = {}
    for name, prior in group_priors(factor, plan).items():
        values = np.asarray(samples.get(name, np.nan), float)
        wanted = (*shape, *prior.event_shape)
        if values.shape != wanted or not np.isfinite(values).all():
            raise InputError(
                f"The samples need the site {name!r}, finite and of shape {wanted}. Draw them from "
                "this model."
            )
        sites[name] = values.reshape(*(1, *shape)[-2:], *prior.event_shape)
    random_effects = effects_of(factor, plan, sites)
    return random_effects | {"effects": random_effects["effects"].astype(np.float32)}
