"""Find the terms that the model of a covariate, or of an auxiliary column, needs.

The user does not state these models. With main effects alone, the imputed values would lack any
curves and interactions, and so weaken them in the fit.
"""

from collections.abc import Collection

from zoib_jax._extensions.candidates import Catalogue
from zoib_jax._extensions.extension import Extension, Kind
from zoib_jax._extensions.modes import Modes
from zoib_jax._extensions.search import Search
from zoib_jax._model.study import Study


def supported_extensions(study: Study, incomplete: Collection[str]) -> list[Extension]:
    """Those that pass the tests for a richer model. `incomplete` are the columns with gaps."""

    def allows(extension: Extension) -> bool:
        """The fixed terms in the study's own columns that are defined at any imputed value."""
        kind, columns = extension.kind, set(extension.columns)
        may_be_undefined = kind is Kind.LOGARITHM and not columns.isdisjoint(incomplete)
        return kind is not Kind.RANDOM and columns <= set(study.frame) and not may_be_undefined

    return list(Search(Catalogue(study, allows), Modes(study)).run().extensions)
