"""The path diagram. All lengths are in inches, which are the units of its axes."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.textpath import text_to_path

from zoib_jax._plots import style

_LINE, _GAP, _PADDING, _MARGIN = 0.19, 0.22, 0.14, 0.05
_SIDE, _MIDDLE = 1.15, 2.4  # the usual widths of the text in a box
_NAME: dict[str, Any] = {"size": 10.5, "weight": "bold"}
_PLAIN: dict[str, Any] = {"size": 9.5, "weight": "normal"}
_LAST_MEASURED = "\u2600"  # the default font may lack later characters


class Box(NamedTuple):
    """A variable between the treatment and the outcome, or a block of them."""

    name: str
    lines: Sequence[str]  # its effects
    from_treatment: Sequence[str] | None  # the arrow's label in up to two lines; None for no arrow
    to_outcome: Sequence[str] | None
    parents: Sequence[int] = ()  # among the boxes
    is_mediator: bool = True


class _Text(NamedTuple):
    """What a box holds, wrapped."""

    name: list[str]
    lines: list[str]

    @property
    def width(self) -> float:
        widths = [_width(x, _NAME) for x in self.name] + [_width(x, _PLAIN) for x in self.lines]
        return max(widths) + 2 * _PADDING

    @property
    def height(self) -> float:
        return _LINE * (len(self.name) + len(self.lines)) + _PADDING


def _width(text: str, font: dict[str, Any]) -> float:
    known = "".join(c for c in text if c < "\u0530" or "\u2000" <= c < _LAST_MEASURED)
    points = text_to_path.get_text_width_height_descent(known, FontProperties(**font), False)[0]
    return (points + font["size"] * (len(text) - len(known))) / 72


def _wrapped(text: str, width: float, font: dict[str, Any]) -> list[str]:
    """Lines break at spaces, and in scripts that have none. A long word makes its line longer."""
    marked = "".join(f"{c}\0" if unicodedata.east_asian_width(c) == "W" else c for c in text)
    lines = [""]
    for word in re.findall(
        r"[^\s\0]+\s*", re.sub(r"[^\S\xa0]+", " ", marked).replace("\xa0", "\1")
    ):
        word = word.replace("\1", " ")
        if lines[-1] and _width((lines[-1] + word).rstrip(), font) > width:
            lines.append("")
        lines[-1] += word
    return [line.rstrip() for line in lines]


def _write(ax: Any, x: float, y: float, text: str, font: dict[str, Any], **look: Any) -> None:
    look = {"ha": "center", "va": "center", "color": style.INK} | look
    ax.text(x, y, style.literal(text, 1000), **font, **look)


def _box(ax: Any, x: float, y: float, width: float, text: _Text, **look: Any) -> None:
    corner = (x - width / 2, y - text.height / 2)
    shape = "round,pad=0,rounding_size=0.06"
    ax.add_patch(FancyBboxPatch(corner, width, text.height, shape, zorder=2, **look))
    top = y + (text.height - _PADDING) / 2
    for k, line in enumerate([*text.name, *text.lines]):
        _write(ax, x, top - _LINE * (k + 0.55), line, _NAME if k < len(text.name) else _PLAIN)


def _arrow(ax: Any, points: Sequence[tuple[float, float]], colour: str) -> None:
    """Straight pieces through the points, with a head at the last."""
    ax.plot(*zip(*points[:-1], strict=True), color=colour, linewidth=1.3, zorder=1)
    look: Any = {"arrowstyle": "-|>", "mutation_scale": 12, "shrinkA": 0, "shrinkB": 1}
    ax.add_patch(FancyArrowPatch(*points[-2:], color=colour, linewidth=1.3, **look))


def _label(ax: Any, x: float, y: float, lines: Sequence[str], spacing: float, ha: str) -> None:
    for line, side in zip(lines, (1, -1), strict=False):
        _write(ax, x, y + side * spacing, line, _PLAIN, ha=ha)


def path_diagram(
    treatment: str, outcome: str, boxes: Sequence[Box], direct: str, below: Sequence[str]
) -> Figure:
    """One box makes the usual triangle. Several are stacked in causal order."""
    texts = [
        _Text(
            _wrapped(box.name, _MIDDLE, _NAME),
            [part for line in box.lines for part in _wrapped(line, 1.25 * _MIDDLE, _PLAIN)],
        )
        for box in boxes
    ]
    sides = [_Text(_wrapped(name, _SIDE, _NAME), []) for name in (treatment, outcome)]
    side = max(_SIDE, *(text.width for text in sides))
    middle = max(text.width for text in texts)
    labels = [
        x for box in boxes for arrow in (box.from_treatment, box.to_outcome) for x in arrow or ()
    ]
    label_width = max((_width(line, _PLAIN) for line in labels), default=0)
    is_triangle = len(boxes) == 1
    reach = max(label_width + 0.35, 1.2)  # from the middle of a side box to the mediators
    between = max(middle + 2 * reach, side + _width(direct, _PLAIN) + 0.4)
    width = between + side + 2 * _MARGIN

    if any(parent < k - 1 for k, box in enumerate(boxes) for parent in box.parents):
        below = [*below, "Arrows that skip a box are not drawn."]
    notes = [
        (part, k) for k, line in enumerate(below) for part in _wrapped(line, 0.92 * width, _PLAIN)
    ]
    foot = 0.12 + _LINE * len(notes)
    tallest = max(text.height for text in sides)
    baseline = foot + tallest / 2
    heights = [max(text.height, 2.4 * _LINE) for text in texts]
    rise = tallest / 2 + (0.75 if is_triangle else 0.3)
    top = baseline + rise + sum(heights) + _GAP * (len(boxes) - 1)
    figure = style.blank(width, top + _MARGIN)
    ax = figure.axes[0]
    centre = width / 2
    ends = (centre - between / 2, centre + between / 2)

    for x, text in zip(ends, sides, strict=True):
        _box(ax, x, baseline, side, text, facecolor="#F1F1F1", edgecolor=style.INK)
    _arrow(ax, [(ends[0] + side / 2, baseline), (ends[1] - side / 2, baseline)], style.VERMILION)
    _write(ax, centre, baseline + 0.13, direct, _PLAIN)
    for k, (line, number) in enumerate(notes):
        colour = "0.35" if number else style.INK
        _write(ax, centre, foot - _LINE * (k + 0.7), line, _PLAIN, color=colour)

    ys = [top - sum(heights[:k]) - _GAP * k - heights[k] / 2 for k in range(len(boxes))]
    for k, (box, text, y) in enumerate(zip(boxes, texts, ys, strict=True)):
        colour = style.BLUE if box.is_mediator else "0.45"
        look = {"facecolor": "#E8F2F9"} if box.is_mediator else {"facecolor": "white", "ls": "--"}
        _box(ax, centre, y, middle, text, edgecolor=colour, **look)
        arrows = zip((box.from_treatment, box.to_outcome), ends, sides, (-1, 1), strict=True)
        for lines, x, end, direction in arrows:
            if lines is None:
                continue
            foot_point, edge = (x, baseline + end.height / 2), (centre + direction * middle / 2, y)
            points = [foot_point, edge] if is_triangle else [foot_point, (x, y), edge]
            _arrow(ax, points[::-direction], colour)
            if is_triangle:  # the label ends above the middle of the arrow
                ha = "right" if direction < 0 else "left"
                height = (foot_point[1] + y) / 2 + 0.3
                _label(ax, (x + edge[0]) / 2 + direction * 0.05, height, lines, _LINE / 2, ha)
            else:
                _label(ax, (x + edge[0]) / 2, y, lines, 0.12, "center")
        if k - 1 in box.parents:
            start = (centre, ys[k - 1] - texts[k - 1].height / 2)
            _arrow(ax, [start, (centre, y + text.height / 2)], "0.45")
    return figure
