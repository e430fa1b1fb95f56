"""The formula function `curve`."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def curve(x: Any, knots: Sequence[float]) -> np.ndarray:
    """The columns that turn a straight line in x into a natural cubic spline, as [row, knot].

    There is one for each inner knot, which is 1 there and 0 at the others. Unlike `cr` and `bs`,
    they leave out the line itself, so they can join a formula that has x and its products.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    if np.ndim(knots) != 1 or len(knots) < 3 or not (np.diff(knots) > 0).all():
        raise ValueError("curve takes three or more ascending knots, as in curve(x, [0, 5, 10])")
    x = np.asarray(x, float)
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    end_slopes = spline([knots[0], knots[-1]], 1)
    return spline(inside) + (x - inside)[:, None] * end_slopes[(x > inside).astype(int)]
