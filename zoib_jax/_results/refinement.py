"""What `Fit.refined` changed, and the result that it started from."""

from typing import NamedTuple

import pandas as pd

from zoib_jax._base.text import Text, listed

COLUMNS = ["estimate", "sd", "lower", "upper"]


class Refinement(NamedTuple):
    changes: list[Text]  # each extension, in words
    original: dict[str, list[float]]  # the `COLUMNS` of each main effect, under the stated model

    @property
    def summary(self) -> str:
        if not self.changes:
            return "Refined: nothing was added, since the data support no extension"
        return Text("Refined: the data led to adding ", listed(self.changes))

    @property
    def original_table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(self.original, "index", columns=COLUMNS).rename_axis("effect")
