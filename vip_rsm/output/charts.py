"""Small line charts, as the coordinates that the template of an SVG draws."""

from dataclasses import dataclass

import numpy as np
from matplotlib import ticker
from numpy.typing import ArrayLike

from .figure import round_steps
from .html import number

LEFT, RIGHT, TOP, BOTTOM = 52, 12, 8, 36  # margins


@dataclass(frozen=True)
class Chart:
    width: int
    height: int
    labels: tuple[str, str]
    paths: list[str]
    bars: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    magnitudes: list[tuple[float, str]]  # the ticks of a second axis, on the right
    box: tuple[int, int, int, int]


def chart(
    x: ArrayLike,
    curves: list,
    labels: tuple[str, str],
    *,
    errors: ArrayLike | None = None,
    log: bool = False,
    contrast: bool = False,
    size: tuple[int, int] = (260, 160),
) -> Chart | None:
    """Lay out curves over one `x`, broken where they are NaN; `errors` are the first one's.

    A `contrast` on a `log` axis is also given in magnitudes.
    """
    x, ys = np.asarray(x, float), np.array(curves, float)
    ys = np.log10(np.where(ys > 0, ys, np.nan)) if log else ys
    spread = np.nan_to_num(np.asarray(0 if errors is None else errors, float))
    if not np.isfinite(ys).any() or not np.isfinite(x).all():
        return None
    (width, height), right = size, LEFT if contrast else RIGHT
    x_limits, y_limits = _limits(x), _limits(np.r_[ys.ravel(), ys[0] - spread, ys[0] + spread])

    def across(values: np.ndarray) -> np.ndarray:
        return np.interp(values, x_limits, (LEFT, width - right)).round(1)

    def down(values: np.ndarray) -> np.ndarray:
        return np.interp(values, y_limits, (height - BOTTOM, TOP)).round(1)

    paths = []
    for y in ys:
        known = np.isfinite(y)
        pens = np.where(np.r_[False, known[:-1]], "L", "M")
        points = zip(pens[known], across(x[known]), down(y[known]), strict=True)
        paths.append("".join(f"{pen}{a} {b}h0" for pen, a, b in points))
    ends = zip(across(x), down(ys[0] - spread), down(ys[0] + spread), strict=True)
    bars = "".join(f"M{a} {low}V{high}" for a, low, high in ends if low > high)
    xs, marks = _ticks(x_limits, width // 50), _ticks(y_limits)
    if log:
        steps = np.log10(round_steps(np.ptp(y_limits)))
        decades = np.add.outer(np.arange(np.floor(y_limits[0]), y_limits[1]), steps).ravel()
        inside = decades[(decades >= y_limits[0]) & (decades <= y_limits[1])]
        marks = inside if len(inside) > 1 else marks
    x_ticks = list(zip(across(xs), map(number, xs), strict=True))
    y_ticks = list(zip(down(marks), map(number, 10**marks if log else marks), strict=True))
    deltas = _ticks((-2.5 * y_limits[1], -2.5 * y_limits[0]), 8) if contrast else np.empty(0)
    magnitudes = list(zip(down(deltas / -2.5), map(number, deltas), strict=True))
    box = LEFT, right, TOP, BOTTOM
    return Chart(width, height, labels, paths, bars, x_ticks, y_ticks, magnitudes, box)


def _limits(values: np.ndarray) -> tuple[float, float]:
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.04 * (high - low) or 0.1 * abs(high) or 1
    return low - margin, high + margin


def _ticks(limits: tuple[float, float], most: int = 5) -> np.ndarray:
    ticks = np.asarray(ticker.MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(*limits))
    return ticks[(ticks >= limits[0]) & (ticks <= limits[1])]
