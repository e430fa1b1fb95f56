"""How the rows of a data set were sampled, and so how the uncertainty of an estimate is found."""

from typing import NamedTuple

import numpy as np


class SamplingDesign(NamedTuple):
    weights: np.ndarray  # [row]: survey weights, with a mean of 1
    clusters: np.ndarray  # [row]: the number of each row's independent unit, from 0
    arms: np.ndarray  # [row]: the number of each row's arm; all doses count as one
    is_clustered: bool  # whether the user named clusters, which no random effect then models
    is_resampled: bool  # whether intervals come from the bootstrap, and not from a posterior
