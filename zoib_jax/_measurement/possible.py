"""Refuse a model of true scores that the data contradict, or that cannot be fitted."""

import math

import numpy as np
import pandas as pd

from zoib_jax._base import limits
from zoib_jax._base.errors import InputError, warn
from zoib_jax._base.text import Quoted, listed, sentence
from zoib_jax._counterfactual.designs import Counterfactual
from zoib_jax._measurement.joint import joint_study
from zoib_jax._model.study import Study

_CHECK_IT = " Check the stated value."
_FAR = np.array([-8.0, 8.0])  # SDs
_SPARE_ROWS = 10
_CLEAR = 2.0  # standard errors of a variance, by which a true score's should exceed 0


class TooLow(InputError):
    """A stated reliability that these data rule out."""

    @property
    def finding(self) -> str:
        return str(self).removesuffix(_CHECK_IT)


def check_transforms(study: Study) -> None:
    """A true score is normal, so a term in it must be defined far beyond the recorded ones."""
    for name, noisy in study.noisy.items():
        far = study.model_frame.iloc[:2].assign(**{name: noisy.scale.from_unit(_FAR)})
        for design in (x for x in study.designs if not x.is_linear_in(name)):
            try:
                design.matrix(far)
            except InputError:
                raise InputError(
                    f"The true score of {name!r} is normal and can take any value, but the terms "
                    f"'{design.formula}' are not defined for all. Make a column of the transformed "
                    "score, and state its reliability."
                ) from None


def check_terms(study: Study) -> None:
    noisy = study.noisy
    remedy = "Take the most reliable ones at face value."
    limits.enforce("noisy variables", len(noisy), limits.NOISY_VARIABLES, remedy)
    for name in noisy:
        if factors := study.constant_within(name, study.grouping):
            raise InputError(
                f"{name!r} is constant within the groups of {factors[0]!r}, but a true score is "
                "integrated out row by row. Take it at face value, or analyse one row a group."
            )
    joint = joint_study(study)
    for variable in joint.variables:
        for term in variable.regression.random:
            if used := noisy.keys() & term.design.inputs:
                raise InputError(
                    f"The noisy score {min(used)!r} cannot have a random slope. Give the groups of "
                    f"{term.factor!r} random intercepts, and slopes on other columns."
                )
        for design in variable.regression.common_designs:
            steps = [f"C({name})" for name in noisy if name in design.factors]
            if not steps:
                factored = Counterfactual(joint, design, noisy)
                steps = [
                    x for number in range(len(joint.variables)) for x in factored.steps(number)
                ]
            if steps:
                raise InputError(
                    f"The term {steps[0]} jumps at a value of a true score, and noisy records "
                    "cannot show such a jump. Use a line or a smooth curve."
                )


def check_reliabilities(study: Study) -> None:
    """The errors must leave each true score some variance that nothing else explains.

    Those of the earlier scores count as stated, since they make the others explain more.
    """
    stated = {k: x for k, x in (study.specification.reliability or {}).items() if x < 1}
    names = [name for name in study.noisy if name in stated]
    if not names or (found := _residual_covariance(study, names)) is None:
        return
    covariance, spare_rows = found
    for number, name in enumerate(names):
        room = 1 / np.linalg.inv(covariance)[number, number]  # for errors, as a share of variance
        lowest = math.floor(100 * (1 - room)) / 100 + 0.01
        given = ""
        if number:
            given = f", given the reliability of {listed(map(repr, names[:number]))}"
        if 1 - stated[name] >= room:
            raise TooLow(
                f"A reliability of {stated[name]:g} is too low for {name!r}. The other variables "
                f"explain {1 - room:.0%} of its variance{given}, and they cannot explain an error. "
                f"So the lowest possible reliability is {lowest:.2f}.{_CHECK_IT}"
            )
        if 1 - stated[name] >= room * (1 - _CLEAR * math.sqrt(2 / spare_rows)):
            template = (
                "The reliability of {name}, {stated:g}, is barely above the lowest that these data "
                "allow, {lowest:.2f}. Its true score can then hardly be told from the other "
                "variables, and the effects lean on the prior."
            )
            finding = sentence(template, name=Quoted(name), stated=stated[name], lowest=lowest)
            warn("barely_possible_reliability", finding, "Check the value, and try higher ones.")
        covariance[number, number] -= 1 - stated[name]


def _residual_covariance(study: Study, names: list[str]) -> tuple[np.ndarray, int] | None:
    """That of the standardised scores, given all other variables, and its degrees of freedom."""
    columns = [study.specification.treatment, *study.covariates, *study.modelled]
    rows = study.frame[columns].notna().all(axis=1).to_numpy()
    table = study.model_frame[columns[:-1]].assign(**{columns[-1]: study.outcome.y})[rows]
    roots = np.sqrt(study.sampling.weights[rows] / study.sampling.weights[rows].mean())[:, None]
    table = pd.get_dummies(table.drop(columns=names), dtype=float, prefix_sep="\0").join(
        table[names]
    )
    groups = study.factors[0].codes[rows] if study.factors else np.zeros(len(table))
    values = table.to_numpy(float) - table.groupby(groups).transform("mean").to_numpy(float)
    others, scores = np.split(values * roots, [-len(names)], axis=1)
    others = np.column_stack([roots, others / np.linalg.norm(others, axis=0).clip(1e-300)])
    slopes, _, rank, _ = np.linalg.lstsq(others, scores)
    spare_rows = len(table) - int(rank) - len(np.unique(groups)) + 1
    if spare_rows < _SPARE_ROWS:
        return None
    seen = study.frame[names].notna()
    sds = [
        math.sqrt(np.cov(study.frame[x][seen[x]], aweights=study.sampling.weights[seen[x]]))
        for x in names
    ]
    residuals = (scores - others @ slopes) / sds
    return residuals.T @ residuals / spare_rows + 1e-12 * np.eye(len(names)), spare_rows
