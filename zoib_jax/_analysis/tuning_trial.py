"""A small analysis that uses each set of compiler options. A child process runs it as a trial."""

import jaxlib
import numpy as np
import pandas as pd

from zoib_jax._analysis.entry import fit
from zoib_jax._base.programs.options import TESTED_RELEASES
from zoib_jax._families.gaussian import Gaussian

if __name__ == "__main__":
    TESTED_RELEASES.add(jaxlib.__version__)  # or this process would start a trial too
    m, y = np.random.default_rng(0).random((2, 100))
    data = pd.DataFrame({"a": np.arange(100) % 2, "m": m, "y": y})
    fit(
        data, treatment="a", mediator=Gaussian("m"), outcome="y", terms="main", draws=20, warmup=20
    ).effects(K=2)
