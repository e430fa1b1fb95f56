"""Spare Matplotlib from placing and measuring the same ticks a dozen times for one picture."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# These are private. If one goes, pictures only take longer.
_REPEATED = ("_update_ticks", "_get_ticklabel_bboxes")


def keep_ticks(figure: Figure) -> None:
    """Work out an axis's ticks once for each place of its axes. Nothing else may change after."""
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            for name in _REPEATED:
                if method := getattr(axis, name, None):
                    setattr(axis, name, _until_moved(ax, method))


def _until_moved(ax: Axes, method: Callable[..., Any]) -> Callable[..., Any]:
    place, result = None, None

    def kept(*positional: Any, **named: Any) -> Any:
        nonlocal place, result
        if place != ax.bbox.bounds:
            place, result = ax.bbox.bounds, method(*positional, **named)
        return result

    return kept
