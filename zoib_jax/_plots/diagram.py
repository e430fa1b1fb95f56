"""The path diagram."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from zoib_jax._plots import style

# In inches, which are the units of the axes.
_WIDTH, _SIDE, _MIDDLE, _LINE, _GAP = 6.2, 1.3, 3.0, 0.19, 0.3
_MOST_WITH_ARCS = 4


class Box(NamedTuple):
    """A variable between the treatment and the outcome."""

    name: str
    lines: Sequence[str]  # its effects
    parents: Sequence[int]  # among the boxes
    is_mediator: bool
    from_treatment: bool
    to_outcome: bool


def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, max_lines=6, placeholder="…") or [""]


def _height(lines: int) -> float:
    return _LINE * lines + 0.14


def _box(
    ax: Any, x: float, y: float, width: float, name: list[str], lines: Sequence[str], **look: Any
) -> None:
    height = _height(len(name) + len(lines))
    corner = (x - width / 2, y - height / 2)
    ax.add_patch(
        FancyBboxPatch(corner, width, height, "round,pad=0,rounding_size=0.06", zorder=2, **look)
    )
    for k, text in enumerate([*name, *lines]):
        ax.text(
            x,
            y + height / 2 - 0.07 - _LINE * (k + 0.55),
            style.literal(text, 200),
            ha="center",
            va="center",
            fontsize=10.5 if k < len(name) else 9.5,
            fontweight="bold" if k < len(name) else "normal",
            color=style.INK,
        )


def _arrow(ax: Any, start: Any, end: Any, colour: str, bend: float = 0) -> None:
    look: Any = {
        "arrowstyle": "-|>",
        "mutation_scale": 12,
        "shrinkA": 0,
        "shrinkB": 1,
        "linewidth": 1.3,
    }
    ax.add_patch(
        FancyArrowPatch(start, end, color=colour, connectionstyle=f"arc3,rad={bend}", **look)
    )


def path_diagram(
    treatment: str, outcome: str, boxes: Sequence[Box], direct: str, below: Sequence[str]
) -> Figure:
    """Boxes are stacked in causal order, above the direct path."""
    names = [_wrapped(box.name, 26) for box in boxes]
    lines = [[part for line in box.lines for part in _wrapped(line, 40)] for box in boxes]
    heights = [_height(len(name) + len(own)) for name, own in zip(names, lines, strict=True)]
    sides = [_wrapped(name, 13) for name in (treatment, outcome)]
    if len(boxes) > _MOST_WITH_ARCS:
        below = [*below, "Arrows that skip a variable are not drawn."]
    below = [part for line in below for part in _wrapped(line, 78)]
    foot = 0.1 + _LINE * len(below)
    reach = [_height(len(side)) / 2 for side in sides]
    level = foot + max(reach) + 0.1
    top = level + 0.55 + sum(heights) + _GAP * (len(boxes) - 1)
    top = max(top, level + max(reach))
    figure = style.blank(_WIDTH, top + 0.05)
    ax = figure.axes[0]
    centre = _WIDTH / 2
    half = _MIDDLE / 2
    ends = (_SIDE / 2 + 0.03, _WIDTH - _SIDE / 2 - 0.03)

    for x, side in zip(ends, sides, strict=True):
        _box(ax, x, level, _SIDE, side, [], facecolor="#F1F1F1", edgecolor=style.INK)
    _arrow(ax, (ends[0] + _SIDE / 2, level), (ends[1] - _SIDE / 2, level), style.VERMILION)
    ax.text(centre, level + 0.07, style.literal(direct, 48), ha="center", va="bottom", fontsize=9.5)
    for k, text in enumerate(below):
        ax.text(
            centre,
            foot - _LINE * (k + 0.7),
            style.literal(text, 200),
            ha="center",
            fontsize=9.5,
            color=style.INK if k == 0 else "0.35",
        )

    ys = [top - sum(heights[:k]) - _GAP * k - heights[k] / 2 for k in range(len(boxes))]
    for k, (box, y) in enumerate(zip(boxes, ys, strict=True)):
        colour = style.BLUE if box.is_mediator else "0.45"
        look = {
            "facecolor": "#E8F2F9" if box.is_mediator else "white",
            "linestyle": "-" if box.is_mediator else "--",
        }
        _box(ax, centre, y, _MIDDLE, names[k], lines[k], edgecolor=colour, **look)
        fan = 0.9 * _SIDE * ((k + 0.5) / len(boxes) - 0.5)
        if box.from_treatment:
            _arrow(ax, (ends[0] + fan, level + reach[0]), (centre - half, y), colour)
        if box.to_outcome:
            _arrow(ax, (centre + half, y), (ends[1] - fan, level + reach[1]), colour)
        for parent in box.parents:
            if parent == k - 1:
                _arrow(
                    ax,
                    (centre, ys[parent] - heights[parent] / 2),
                    (centre, y + heights[k] / 2),
                    "0.45",
                )
            elif len(boxes) <= _MOST_WITH_ARCS:
                _arrow(
                    ax,
                    (centre + half, ys[parent] - 0.15),
                    (centre + half, y + 0.15),
                    style.GREY,
                    -0.2,
                )
    return figure
