"""The faults of the data themselves, which look like faults of the model once it is fitted."""

import copy

import numpy as np

from zoib_jax._base.errors import Caution, InputError, collect_warnings
from zoib_jax._model.study import Study
from zoib_jax._screening.dependence import check_duplicates
from zoib_jax._screening.groups import check_restarting_ids
from zoib_jax._screening.identification import check_dummies
from zoib_jax._screening.outliers import check_outliers

_FEWEST_COMPLETE = 20


def complete_rows(study: Study) -> Study | None:
    """The study without its incomplete rows, unless the rest are too few to be screened.

    It keeps the stated specification, so that remedies respect its priors and auxiliary columns.
    """
    if not study.provenance.keeps_incomplete:
        return study
    try:
        with np.errstate(all="ignore"), collect_warnings():
            columns = study.frame.columns.difference(study.specification.auxiliary)
            whole = study.frame[columns].dropna()
            is_enough = len(whole) >= _FEWEST_COMPLETE and whole.nunique().min() > 1
            if is_enough or len(whole) == len(study.frame):
                complete = copy.copy(study.complete)
                complete.specification = study.specification
                return complete
    except InputError:  # such as a formula that names a level which they lack
        pass
    return None


def data_faults(study: Study) -> list[Caution]:
    """A warning for each fault of the data."""
    with collect_warnings() as cautions:
        check_outliers(study)
        if (complete := complete_rows(study)) is not None:
            check_dummies(complete)
            check_restarting_ids(complete)
            check_duplicates(complete)
    return cautions
