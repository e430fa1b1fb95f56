"""The faults of the data themselves, which look like faults of the model once it is fitted."""

import numpy as np

from zoib_jax._base.errors import Caution, InputError, collect_warnings
from zoib_jax._model.study import Study
from zoib_jax._screening.dependence import check_duplicates
from zoib_jax._screening.groups import check_restarting_ids
from zoib_jax._screening.identification import check_dummies
from zoib_jax._screening.outliers import check_outliers

_FEWEST_COMPLETE = 20


def complete_rows(study: Study) -> Study | None:
    """The study without its incomplete rows, unless the rest are too few to be screened."""
    if not study.provenance.keeps_incomplete:
        return study
    try:
        with np.errstate(all="ignore"), collect_warnings():
            columns = study.frame.columns.difference(study.specification.auxiliary)
            whole = study.frame[columns].dropna()
            if len(whole) == len(study.frame):
                return study.complete
            if len(whole) >= _FEWEST_COMPLETE and whole.nunique().min() > 1:
                return study.complete
    except InputError:  # such as a formula that names a level which they lack
        pass
    return None


def slips(study: Study) -> list[Caution]:
    """A warning for each."""
    with collect_warnings() as found:
        check_outliers(study)
        if (complete := complete_rows(study)) is not None:
            check_dummies(complete)
            check_restarting_ids(complete)
            check_duplicates(complete)
    return found
