"""All that a fit consists of."""

from typing import NamedTuple

from zoib_jax._data.study import Study
from zoib_jax._inference.posterior import Posterior, Settings


class Fitted(NamedTuple):
    study: Study
    posterior: Posterior
    settings: Settings
    cautions: list[str]  # the warnings about the data and the estimation
