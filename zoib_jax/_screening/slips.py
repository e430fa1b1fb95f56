"""The faults of the data themselves, which look like faults of the model once it is fitted."""

from zoib_jax._base.errors import collect_warnings
from zoib_jax._model.study import Study
from zoib_jax._screening.dependence import check_duplicates
from zoib_jax._screening.groups import check_restarting_ids
from zoib_jax._screening.identification import check_dummies
from zoib_jax._screening.outliers import check_outliers


def slips(study: Study) -> list[str]:
    """A warning for each."""
    with collect_warnings() as found:
        check_outliers(study)
        check_dummies(study)
        check_restarting_ids(study)
        check_duplicates(study)
    return found
