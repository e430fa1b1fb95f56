"""Withdraw a change that early screening offered, if the whole study shows that it would fail."""

from zoib_jax._base.calls import setting
from zoib_jax._base.errors import Caution, InputError
from zoib_jax._base.text import Text, sentence
from zoib_jax._missing.stored_terms import refuse_stored_terms
from zoib_jax._model.study import Study


def vetted(caution: Caution, study: Study, missing: str) -> Caution:
    changes, remedy = caution.remedy.changes, Text(caution.remedy)
    if "na_values" in changes and missing == "raise":
        remedy = sentence(
            "If those values mean missing, read the file with {codes}, and fit with {drop}.",
            codes=setting(**changes),
            drop=setting(missing="drop"),
        )
    elif changes.get("missing") == "model" and missing != "model":
        try:
            refuse_stored_terms(study, study.provenance.missing.keys() & set(study.covariates))
        except InputError as refusal:
            lead = Text("To use the incomplete rows too, with ", setting(**changes))
            remedy = Text(lead, ", first mend this: ", refusal.text)
    return Caution(caution.code, caution.finding, remedy)
