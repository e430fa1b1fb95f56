"""Ceilings, far above real use, that turn a slip into a quick error instead of a dead machine."""

from zoib_jax._base.errors import InputError
from zoib_jax._base.text import Piece

FILE_BYTES = 4 * 2**30  # once unpacked
ROWS = 20_000_000
DESIGN_COLUMNS = 1_000
DESIGN_ENTRIES = 400_000_000
STORED_VALUES = 500_000_000
SAMPLER_WORK = 10**14
SIMULATED_VALUES = 10**13
GRID_POINTS = 2_000
MEDIATORS = 12  # with any post-treatment confounders
WAVES = 30  # after any baseline
AUXILIARY_COLUMNS = 50
NOISY_VARIABLES = 6  # the nodes for a row's true scores double with each
ITEMS = 50  # of one scale
MEDIATORS_IN_A_TERM = 4
REPLICATES = 2_000  # columns of replicate weights
GROUPS = 20_000  # of one factor
RANDOM_EFFECTS = 20  # of one group
CORRELATED_EFFECTS = 10


def enforce(what: str | Piece, amount: float, limit: float, remedy: str | Piece) -> None:
    if amount > limit:
        sizes = f": {amount:,.0f}, where the limit is {limit:,}. "
        raise InputError("Too many ", what, sizes, remedy)
