"""The plain NumPyro model, for people who bring their own inference, and the way back to a fit."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Normal
from numpyro.infer import MCMC

from zoib_jax._analysis import group_sites
from zoib_jax._analysis.fit import Fit
from zoib_jax._base import arguments
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.errors import InputError, collect_warnings, examples, warn
from zoib_jax._base.wording import unused_name
from zoib_jax._data.groups import Factor
from zoib_jax._data.parts import Response
from zoib_jax._data.preparation import prepare
from zoib_jax._data.regressions import Plan, plan
from zoib_jax._data.roles import specify
from zoib_jax._data.study import Study
from zoib_jax._effects.mean_field import warn_if_mean_field
from zoib_jax._families.base import Family
from zoib_jax._inference.posterior import Posterior, Settings

_FEWEST_DRAWS = 10
# Ours, from NumPyro's extra fields.
_STATISTICS = {
    "diverging": ("diverging", 1),
    "lp": ("potential_energy", -1),
    "energy": ("energy", 1),
    "n_steps": ("num_steps", 1),
    "acceptance_rate": ("accept_prob", 1),
}


class _JointModel:
    __name__ = "model"

    def __init__(self, study: Study, prior_scale: float) -> None:
        self.study, self.prior_scale, self.cautions = study, prior_scale, list[str]()
        self.plans = {r.role: plan(r, study.parts[0], prior_scale) for r in study.responses}
        sites = [r.role for r in study.responses]
        for role, own in self.plans.items():
            sites += [f"{role}_{name}{end}" for name in own.scales for end in ("", "_standardised")]
        sites += [name for f in study.factors for name in group_sites.priors(f, self.plans)]
        if twice := [name for name, count in Counter(sites).items() if count > 1]:
            raise InputError(
                f"Two sites of the model would be called {twice[0]!r}. Rename the column that has "
                "or begins that name."
            )
        taken = set(sites)
        levels = dict.fromkeys(r.level for r in study.responses)
        self._plates = {level: unused_name(level or "row", taken) for level in levels}

    @usual_rules()
    def __call__(self) -> None:
        effects = [
            (factor, group_sites.sampled(factor, self.plans)) for factor in self.study.factors
        ]
        for response in self.study.responses:
            role, own, eta = response.role, self.plans[response.role], {}
            for name, design in response.designs.items():
                spread = self.prior_scale * np.where(own.scales[name] > 0, own.scales[name], 1)
                prior = Normal(own.centres[name], spread).to_event(1)
                theta = _coefficients(
                    own, name, numpyro.sample(f"{role}_{name}_standardised", prior), jnp
                )
                matrix, shift = response.unit_change(name)
                numpyro.deterministic(
                    f"{role}_{name}", jnp.dot(matrix, theta, precision="highest") + shift
                )
                eta[name] = jnp.dot(design.factual, theta, precision="highest")
            for factor, values in effects:
                for term in (term for term in factor.terms if term.role == role):
                    eta[term.parameter] += (
                        values[factor.places[term[:2]]] * term.design.factual.T
                    ).sum(axis=0)
            rows = response.counted
            if response.level:
                eta = {name: values[rows] for name, values in eta.items()}
            with numpyro.plate(self._plates[response.level], int(rows.sum())):
                observed = jnp.asarray(response.law.observed(response.y[rows]))
                numpyro.sample(role, response.family.distribution(eta), obs=observed)


def _coefficients(own: Plan, name: str, latent: Any, xp: Any) -> Any:
    """Standardised ones from a latent site, whose values count for nothing where they are fixed."""
    coordinates = xp.where(own.scales[name] > 0, latent, own.centres[name])
    return own.offsets[name] + (coordinates[..., None, :] * own.mixing[name]).sum(axis=-1)


def numpyro_model(
    data: Any,
    *,
    treatment: str,
    mediator: Family | str | Sequence[Family | str],
    outcome: Family | str,
    covariates: Sequence[str] = (),
    post_treatment: Sequence[Family | str] = (),
    control: Any = None,
    treated: Any = None,
    heterogeneous: bool = False,
    missing: Literal["drop", "raise"] = "drop",
    prior_scale: float = 10.0,
    priors: Mapping[tuple[str, str, str], Any] | None = None,
    groups: str | Sequence[str] | None = None,
    correlate_groups: bool = False,
) -> Callable[[], None]:
    """The joint model that `fit` samples, as a NumPyro model without arguments.

    The arguments are those of `fit`. Latent sites are named like "outcome_mu_standardised";
    deterministic ones like "outcome_mu" hold the coefficients in the user's units, in the order of
    `Fit.coefficients`. Observed sites have the models' names, and are counts or on the unit scale.
    `from_samples` turns its samples into a fit.
    """
    options = {"control": control, "treated": treated, "heterogeneous": heterogeneous}
    spec = specify(
        treatment,
        mediator,
        outcome,
        covariates,
        post_treatment,
        priors,
        groups,
        correlate_groups=correlate_groups,
        **options,
    )
    with collect_warnings() as cautions:
        study = prepare(data, spec, missing)
        if len(study.parts) > 1:
            raise InputError("numpyro_model takes one data set. Call it once for each imputation.")
        model = _JointModel(study, arguments.positive_number("prior_scale", prior_scale))
    model.cautions = cautions
    for caution in cautions:
        warn(caution)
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
    if not isinstance(model, _JointModel):
        raise InputError(
            "from_samples needs the very model that zj.numpyro_model returned. For a model of your "
            "own, use zj.GFormula."
        )
    statistics, warmup, is_mcmc = {}, 0, isinstance(samples, MCMC)
    if isinstance(samples, MCMC):
        if samples.last_state is None:
            raise InputError("The MCMC has no samples yet. Call its run() first.")
        fields, warmup = samples.get_extra_fields(group_by_chain=True), samples.num_warmup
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
    found = {
        r.role: {name: _site(samples, r, name, model.plans[r.role]) for name in r.designs}
        for r in model.study.responses
    }
    shapes = {x.shape[:-1] for own in found.values() for x in own.values()}
    if len(shapes) > 1:
        raise InputError(f"The sites have different numbers of draws: {examples(sorted(shapes))}.")
    (shape,) = shapes
    chains, draws = (1, *shape)[-2:]
    if draws < _FEWEST_DRAWS:
        raise InputError(f"There are only {draws} draws a chain. Give {_FEWEST_DRAWS} or more.")
    kind = "chains" if len(shape) == 2 else "samples"
    settings = Settings(
        kind, chains, draws, warmup, model.prior_scale, None, arguments.seed_number(seed)
    )
    posterior = Posterior(
        {
            role: {k: x.reshape(chains, draws, -1) for k, x in own.items()}
            for role, own in found.items()
        },
        ["all"],
        [note for own in model.plans.values() for note in own.notes],
        statistics,
        groups={f.column: _groups(samples, f, model.plans, shape) for f in model.study.factors},
    )
    with collect_warnings() as cautions:
        if not is_mcmc:
            warn_if_mean_field(model.study, model.plans, posterior, model.prior_scale)
    fit = Fit(model.study, posterior, settings, model.cautions + cautions, progress)
    for problem in cautions + fit.diagnostics().problems:
        warn(problem)
    return fit


def _site(samples: Mapping[str, Any], response: Response, name: str, own: Plan) -> np.ndarray:
    """Standardised coefficients, from the latent site or else from the one in the user's units."""
    plain, width = f"{response.role}_{name}", len(own.scales[name])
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
        matrix, shift = response.unit_change(name)
        standard = (values - shift) @ np.linalg.inv(matrix).T - own.offsets[name]
        values = standard @ np.linalg.inv(own.mixing[name]).T
    return _coefficients(own, name, values, np)


def _groups(
    samples: Mapping[str, Any], factor: Factor, plans: Mapping[str, Plan], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    sites = {}
    for name, prior in group_sites.priors(factor, plans).items():
        values, wanted = np.asarray(samples.get(name, np.nan), float), (*shape, *prior.event_shape)
        if values.shape != wanted or not np.isfinite(values).all():
            raise InputError(
                f"The samples need the site {name!r}, finite and of shape {wanted}. Draw them "
                f"from this model."
            )
        sites[name] = values.reshape(*(1, *shape)[-2:], *prior.event_shape)
    found = group_sites.assembled(factor, plans, sites)
    return found | {"effects": found["effects"].astype(np.float32)}
