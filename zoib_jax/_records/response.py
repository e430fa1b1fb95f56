"""The outcome's fitted mean against one mediator, and the data beneath it. All in user's units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zoib_jax._model.variable import Variable


class ArmResponse(NamedTuple):
    name: str  # such as "a = 1"
    name_of_rows: str  # the same, unless the rows are those with a dose nearer to this one
    fitted: pd.DataFrame  # estimate, lower and upper, by the mediator's value
    rows: np.ndarray  # [mediator or outcome, row], where both were observed
    bins: np.ndarray  # [mediator or outcome, bin]: the means of those rows


class Response(NamedTuple):
    mediator: Variable
    outcome: Variable
    is_mass: np.ndarray  # for each value of the mediator, whether it is a level or a point mass
    arms: list[ArmResponse]  # the control, and then the treated
