"""What `Fit.refined` changed, and the result that it started from."""

from typing import NamedTuple

import pandas as pd

from zoib_jax._base.text import Text, listed
from zoib_jax._model.study import Study

COLUMNS = ["estimate", "sd", "lower", "upper"]


class Refinement(NamedTuple):
    changes: list[str]  # what the stated model gained, in words
    original: dict[str, list[float]]  # the `COLUMNS` of each main effect, under the stated model

    def summary(self, study: Study) -> str:
        """One line on the refined `study`, whose own description names any adaptive terms."""
        if not self.changes:
            was_adaptive = study.specification.terms == "adaptive" and study.adaptation.predictors
            reason = ", since the model was adaptive already" if was_adaptive else ""
            return f"Refined: nothing was added{reason}"
        if study.adaptation.predictors:
            return "Refined: this is the adaptive model around the terms that were stated"
        # A saved fit may hold terms that were added by their tests alone.
        return Text("Refined: the data led to adding ", listed(self.changes))

    @property
    def original_table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.original, "index", columns=COLUMNS).rename_axis("effect")
