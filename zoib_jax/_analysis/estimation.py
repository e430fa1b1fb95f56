"""Run the chosen inference on every block of every data set, and gather the draws."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoib_jax._base.calls import Change, argument, setting
from zoib_jax._base.errors import Caution, InputError, issue, warn
from zoib_jax._base.placement import lacks_float64
from zoib_jax._base.progress import Progress
from zoib_jax._base.text import Jargon, Quoted, Text, joined, sentence
from zoib_jax._inference.bootstrap import NoMaximum, Starts, bootstrap_blocks
from zoib_jax._inference.convergence import convergence
from zoib_jax._inference.posterior import ByParameter, Posterior, Settings
from zoib_jax._inference.sampler import Tunings, sample_blocks
from zoib_jax._measurement.integration import Integration
from zoib_jax._measurement.joint import joint_study, restricted
from zoib_jax._model import remedies
from zoib_jax._model.blocks import Block, by_factor, by_predictor
from zoib_jax._model.groups import Factor
from zoib_jax._model.plan import Plan
from zoib_jax._model.predictor import Predictor
from zoib_jax._model.rare_levels import rare_levels
from zoib_jax._model.remedies import offering
from zoib_jax._model.study import Study

_ROWS_A_COEFFICIENT = 5
_EVENTS_A_SLOPE = 4
_SMALL_SAMPLE = 50
_REPLACED = ", and were replaced by others."
_NO_FLOAT64 = "This machine's accelerator has no float64, so the analysis runs on its CPU."


class _Unknowns(NamedTuple):
    """What is estimated in one data set, with the regressions of any noisy covariates."""

    plan: Plan
    blocks: list[Block]
    factors: Sequence[Factor]

    def coefficients(self, thetas: dict[Any, np.ndarray]) -> ByParameter:
        """From what `by_predictor` gives."""
        of_items = {
            name: {"parameters": of_theta.origin + thetas[name] @ of_theta.matrix.T}
            for block in self.blocks
            for name, of_theta in block.scales.items()
        }
        return self.plan.coefficients(thetas) | of_items


def estimate(
    study: Study, settings: Settings, progress: bool | None, widening: float = 1
) -> Posterior:
    """Draws of all coefficients. `widening` multiplies the SD of every prior."""
    # The fit's own completions of a table are many and alike. They share one warm-up and one bar.
    alike = study.provenance.imputation is not None
    sample = functools.partial(_sample, widening=widening, tunings={} if alike else None)
    resampler = _Resampler({} if alike else None)
    run = resampler if study.sampling.is_resampled else sample
    parts = []
    notes = [_NO_FLOAT64] if lacks_float64() else []
    label = "Bootstrapping" if study.sampling.is_resampled else "Sampling"
    joint, integration = joint_study(study), Integration(settings.seed, alike)
    with Progress(label, len(study.data_sets), alike and progress) as bar:
        for number, data_set in enumerate(study.data_sets):
            modelled = joint.data_sets[number]
            plan = Plan(modelled.variables)
            if not (alike and number):
                _warn_if_small(data_set, plan.blocks)
            show = False if alike else progress
            unknowns = _Unknowns(plan, integration.blocks(modelled, plan), modelled.factors)
            parts.append(run(data_set, unknowns, settings, show, f"data set {number}"))
            notes += plan.notes + parts[-1].notes
            bar.advance(1)
    notes += resampler.notes(study.first)

    def stacked(field: str) -> Any:
        return jax.tree.map(lambda *x: np.concatenate(x), *(getattr(p, field) for p in parts))

    blocks = list(dict.fromkeys(block for part in parts for block in part.blocks))
    posterior = Posterior(
        stacked("coefficients"),
        blocks,
        list(dict.fromkeys(notes)),
        {name: _joined_statistic(name, blocks, parts) for name in parts[0].statistics},
        stacked("original"),
        stacked("resample_keys"),
        stacked("groups"),
        integration.true_scores,
    )
    return restricted(posterior, joint, study)


def _joined_statistic(name: str, blocks: list[str], parts: Sequence[Posterior]) -> np.ndarray:
    """[block, chain, draw]. A bound can be empty, and so unsampled, in just some imputations."""
    shape = (len(blocks), len(parts), *parts[0].statistics[name].shape[1:])
    values = np.full(shape, float(name == "acceptance_rate"))
    for k, part in enumerate(parts):
        values[[blocks.index(block) for block in part.blocks], k] = part.statistics[name]
    return values.reshape(len(blocks), -1, shape[-1])


def _sample(
    study: Study,
    unknowns: _Unknowns,
    settings: Settings,
    progress: bool | None,
    purpose: str,
    widening: float,
    tunings: Tunings | None,
) -> Posterior:
    plan, blocks, factors = unknowns
    data = [block.data.widened(widening) for block in blocks]
    sampled = sample_blocks(data, settings, progress, purpose, tunings)
    thetas = by_predictor(blocks, (draws.coefficients for draws in sampled))
    suspects = _rare_spreads(study, plan)
    notes: list[str] = []
    for block, draws in zip(blocks, sampled, strict=True):
        if draws.held_by_prior and not block.data.penalised:
            widest = max(block.predictors, key=lambda p: thetas[p].std(axis=(0, 1)).max(initial=0))
            template = (
                "The model of {block} is partly held up by the prior: the data are separated or "
                "sparse there, as is usual at a bound that few rows reach. The widest of its "
                "{name} coefficients should not be interpreted."
            )
            notes.append(sentence(template, block=block.description, name=widest.name))
        for predictor, caution in suspects.items():
            if predictor in block.predictors:
                rhat = convergence(np.moveaxis(thetas[predictor], -1, 0))["rhat"].max()
                disagree = rhat > 1.05 and tunings is None  # an imputation's run is too short
                if draws.statistics["diverging"].any() or disagree:
                    issue([caution.after("The sampler diverges, or its chains disagree. ")])
    return Posterior(
        unknowns.coefficients(thetas),
        [block.name for block in blocks],
        notes,
        jax.tree.map(lambda *values: np.stack(values), *(draws.statistics for draws in sampled)),
        groups=by_factor(factors, blocks, [draws.groups for draws in sampled]),
    )


class _Resampler:
    """Bootstraps one data set after another, and counts what went wrong in all of them."""

    def __init__(self, starts: Starts | None) -> None:
        self._starts = starts
        self._resamples = self._failed = self._lacking_an_arm = 0
        # By the description of a block:
        self._mended: Counter[Text] = Counter()
        self._separated: set[Text] = set()
        self._suspects: dict[Predictor, Caution] = {}  # of the first data set

    def __call__(
        self,
        study: Study,
        unknowns: _Unknowns,
        settings: Settings,
        progress: bool | None,
        purpose: str,
    ) -> Posterior:
        plan, blocks, _ = unknowns
        suspects = _rare_spreads(study, plan)
        data = [block.data for block in blocks]
        try:
            bootstrap = bootstrap_blocks(
                data, study.sampling, settings, progress, purpose, self._starts
            )
        except NoMaximum as error:
            raise InputError(joined(" ", [error.text, *suspects.values()])) from None
        if not self._resamples:
            self._suspects = suspects
        self._resamples += bootstrap.fitted
        self._failed += bootstrap.failed
        self._lacking_an_arm += bootstrap.lacking_an_arm
        for block, fits in zip(blocks, bootstrap.estimates, strict=True):
            if fits.mended and not block.data.penalised:
                self._mended[block.description] += fits.mended
                if fits.separated:
                    self._separated.add(block.description)
        resampled = unknowns.coefficients(
            by_predictor(blocks, (fits.resampled for fits in bootstrap.estimates))
        )
        original = unknowns.coefficients(
            by_predictor(blocks, (fits.original for fits in bootstrap.estimates))
        )
        resampled, original, keys = jax.tree.map(
            lambda x: x[None], (resampled, original, bootstrap.keys)
        )
        return Posterior(resampled, [block.name for block in blocks], [], {}, original, keys)

    def _note_on(self, block: Text, study: Study) -> str:
        is_separated = block in self._separated
        how = f"are lightly penalised, as by a Normal(0, {study.prior_scale:g}²) prior"
        if not (is_separated or study.sampling.is_plain):
            how = "move the weights half as far, and their deviations are doubled (Fay's method)"
        return sentence(
            "The likelihood of {block} has no unique maximum in {where} (separation, or an absent "
            "level), so those fits {how}.",
            block=block,
            where="the data"
            if is_separated
            else f"{self._mended[block]} of {self._resamples} resamples",
            how=how,
        )

    def notes(self, study: Study) -> list[str]:
        """It also warns, if many resamples failed. `study` is the first data set."""
        notes = [self._note_on(block, study) for block in self._mended]
        if count := self._lacking_an_arm:
            treatment = Quoted(study.specification.treatment)
            notes.append(Text(f"{count} resamples lacked an arm of ", treatment, _REPLACED))
        if self._failed:
            notes.append(f"{self._failed} resamples could not be fitted{_REPLACED}")
        if self._failed > 0.01 * self._resamples:
            causes = [caution.finding for caution in self._suspects.values()]
            change = remedies.nuts(study) or _constant(study, list(self._suspects))
            remedy = "Merge rare levels, or give the formulas fewer terms"
            warn(
                "failed_resamples",
                joined(" ", [notes[-1], "Intervals may be too narrow.", *causes]),
                Text(remedy, offering(", or use ", change), "."),
            )
        return notes


def _constant(study: Study, spreads: Sequence[Predictor]) -> Change | None:
    """The change that makes these spreads constant, apart from any that have stated priors."""
    free = [predictor for predictor in spreads if remedies.constant_spread(study, predictor)]
    return remedies.with_formulas(study, dict.fromkeys(free, "1")) if free else None


def _spreads(block: Block) -> list[Predictor]:
    """Its regressions of a spread that have slopes. The shape of a hazard does not count."""
    if block.uncensored is not None:
        return []
    return [p for p in block.predictors if p.role == "spread" and len(p.keys) > 1]


def _rare_spreads(study: Study, plan: Plan) -> dict[Predictor, Caution]:
    """For each spread in which a level has very few rows, the warning if its estimation fails."""
    cautions = {}
    for block in plan.blocks:
        for predictor in _spreads(block):
            if rare := list(rare_levels(predictor.design, block.data.rows)):
                finding = sentence(
                    "In the model of {column}, very few rows inform the {spread} of {levels}.",
                    column=Quoted(study.variable_of(predictor.model).column),
                    spread=Jargon(predictor.name, "spread"),
                    levels=joined(", ", rare[:5]),
                )
                change = remedies.constant_spread(study, predictor)
                instead = offering(", or give all rows one spread with ", change)
                remedy = Text("Merge rare levels", instead, ".")
                cautions[predictor] = Caution("unstable_spread", finding, remedy)
    return cautions


def _rows_a_coefficient(block: Block) -> float:
    return block.data.rows.sum() / sum(block.data.unshrunk_widths)


def _stays_small(block: Block) -> bool:
    """Whether it would have too few rows even with constant spreads."""
    slopes = sum(len(spread.keys) - 1 for spread in _spreads(block))
    return block.data.rows.sum() < _ROWS_A_COEFFICIENT * (sum(block.data.unshrunk_widths) - slopes)


def _warn_if_small(study: Study, blocks: Sequence[Block]) -> None:
    for block in blocks:
        slopes = block.data.unshrunk_widths[0] - 1
        if block.uncensored is not None and block.uncensored < _EVENTS_A_SLOPE * slopes:
            lead = f"Only {block.uncensored} events inform the {slopes} slopes of "
            finding = Text(lead, block.description, ", which may then be exaggerated.")
            merged = "" if block.predictors[0].name == "mu" else ", or merge rare causes"
            warn("few_events_for_slopes", finding, f"Use fewer covariates{merged}.")
            return
    worst = min(blocks, key=_rows_a_coefficient)
    small = [block for block in blocks if _rows_a_coefficient(block) < _ROWS_A_COEFFICIENT]
    if small or len(worst.data.rows) < _SMALL_SAMPLE:
        change = _constant(study, [p for block in small or [worst] for p in _spreads(block)])
        simpler = offering(" or a constant spread (", change, ")")
        if change and (len(worst.data.rows) < _SMALL_SAMPLE or any(map(_stays_small, small))):
            simpler = Text(" and a constant spread (", setting(**change.arguments), ")")
        finding = sentence(
            "The sample is small for this model: {rows} rows inform the {width} coefficients of "
            "{block}. Results may then lean on the prior.",
            rows=worst.data.rows.sum(),
            width=sum(worst.data.unshrunk_widths),
            block=worst.description,
        )
        remedy = sentence(
            "Use fewer covariates{simpler}, and see whether another {scale} changes the "
            "conclusions.",
            simpler=simpler,
            scale=argument("prior_scale"),
        )
        warn("small_sample", finding, remedy)
