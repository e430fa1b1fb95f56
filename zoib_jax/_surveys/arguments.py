"""Which arguments of a sampling design go together, and which inference they call for."""

from zoib_jax._base.calls import Change, Unstated, keyword
from zoib_jax._base.errors import InputError
from zoib_jax._base.text import sentence
from zoib_jax._families.categorical.bernoulli import Bernoulli
from zoib_jax._model.specification import Specification

_MATCHED = "Matched case-control sets are not covered."


def inference_for(spec: Specification, inference: str) -> str:
    """The one that was stated, or else the bootstrap if the rows were sampled by a design."""
    if not spec.design_arguments:
        return "nuts" if isinstance(inference, Unstated) else inference
    _check_combination(spec)
    stated = keyword(spec.design_arguments[0])
    if spec.priors:
        template = (
            "{priors} cannot go with {stated}, since a sampling design is analysed by the "
            "bootstrap, which maximises the likelihood alone. Leave the priors out."
        )
        raise InputError(sentence(template, priors=keyword("priors"), stated=stated))
    if inference == "nuts" and not isinstance(inference, Unstated):
        template = (
            "{stated} needs {bootstrap}, since the posterior that NUTS samples knows of no "
            "sampling design. To model clusters by random effects instead, use {groups}."
        )
        bootstrap, groups = Change(inference="bootstrap"), keyword("groups")
        raise InputError(sentence(template, stated=stated, bootstrap=bootstrap, groups=groups))
    return "bootstrap" if inference == "nuts" else inference


def refusal_of_random_effects(spec: Specification) -> InputError:
    """For a model that has some, and is to be bootstrapped."""
    names = {"cluster": keyword("cluster"), "groups": keyword("groups")}
    if not spec.design_arguments:
        template = "Random effects need {nuts}. With the bootstrap, use {cluster} instead."
        return InputError(sentence(template, nuts=Change(inference="nuts"), **names))
    template = (
        "Random effects, from {groups} or from a formula, cannot go with {stated}, since a "
        "sampling design is analysed by the bootstrap. "
    )
    if spec.prevalence is not None:
        template += _MATCHED
    elif spec.cluster or spec.replicate_weights:
        template += "Leave them out, since the design allows for its own clusters."
    else:
        template += "Name their column with {cluster} instead."
    return InputError(sentence(template, stated=keyword(spec.design_arguments[0]), **names))


def _check_combination(spec: Specification) -> None:
    names = ("weights", "strata", "cluster", "replicate_weights", "replicate_scale", "prevalence")
    keywords = {name: keyword(name) for name in names}
    stated = spec.design_arguments

    def refuse(template: str, other: str = "") -> None:
        raise InputError(sentence(template, other=keyword(other), **keywords))

    if spec.prevalence is not None:
        if not isinstance(spec.outcome, Bernoulli):
            refuse(
                "{prevalence} is for a sample of cases and controls, so the outcome must have the "
                f"Bernoulli family, and not {type(spec.outcome).__name__}. If rows were sampled by "
                "something else, state that with {weights} and {strata}."
            )
        if others := [name for name in stated if name not in ("prevalence", "subpopulation")]:
            refuse(
                "{prevalence} gives the weights and the strata itself, so it cannot go with "
                "{other}. If the cases and controls were sampled in a more complex way, state all "
                f"of that with {{weights}}, {{strata}} and {{cluster}} instead. {_MATCHED}",
                others[0],
            )
    if spec.replicate_weights:
        if spec.weights is None:
            refuse("{replicate_weights} needs the main weights too. Name them with {weights}.")
        if others := [name for name in stated if name in ("strata", "cluster")]:
            refuse(
                "{replicate_weights} holds the strata and the clusters already, so it cannot go "
                "with {other}. Give one or the other.",
                others[0],
            )
    elif spec.replicate_scale is not None:
        refuse(
            "{replicate_scale} belongs to replicate weights. Name them with {replicate_weights}."
        )
