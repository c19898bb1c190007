"""What figures share. They are made without pyplot, so no window opens and none leaks."""

import io
import math
from typing import Any

import numpy as np
from matplotlib import figure, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

# Okabe and Ito's colours, each with its own dashes and marker for print.
_STYLES = [
    {"color": color, "linestyle": dashes, "marker": marker, "markersize": 4}
    for color, dashes, marker in zip(
        ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00"),
        ("-", "--", "-.", ":", "-", "--"),
        "os^Dvx",
        strict=True,
    )
]


class Figure(figure.Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(count: int, width: float, height: float, columns: int = 3) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    fig = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return fig, [fig.add_subplot(rows, columns, number + 1) for number in range(count)]


def show_image(
    ax: Axes, image: np.ndarray, title: str, quantity: str, cmap: str = "inferno", **scale: Any
) -> None:
    ax.set(title=title, xlabel="x (px)", ylabel="y (px)", facecolor="0.3")
    shown = ax.imshow(image, origin="lower", cmap=cmap, interpolation="nearest", **scale)
    ax.figure.colorbar(shown, ax=ax, label=quantity)


def scale_bar(width: float, pixel_scale: float | None) -> tuple[float, str]:
    """Return the pixels and the label of a round length, up to a quarter of an image's `width`."""
    quarter = width / 4 * (pixel_scale or 1)
    power = 10.0 ** math.floor(math.log10(quarter))
    length = max(k * power for k in (1, 2, 5) if k * power <= quarter)
    return length / (pixel_scale or 1), f"{length:g}" + ("″" if pixel_scale else " px")


def label_axes(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    ax.grid(alpha=0.25)


def round_steps(decades: float) -> tuple[float, ...]:
    """Return the numbers to label in each decade of a logarithmic axis that spans so many."""
    return (1,) if decades > 3.3 else (1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 4, 6, 8)


def round_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with enough round numbers for its present range."""
    steps = round_steps(np.ptp(np.log10(axis.get_view_interval())))
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def with_legend(fig: Figure) -> Figure:
    """Add one legend for all panels, below them, where it hides no curve."""
    lines = {str(line.get_label()): line for ax in fig.axes for line in ax.lines}
    columns = 1 + len(fig.axes[:2]) if max(map(len, lines)) < 25 else len(fig.axes[:2])
    fig.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)
    return fig


def line_style(number: int, **changes: str) -> dict[str, Any]:
    return _STYLES[number % len(_STYLES)] | changes


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return str(text).replace("$", r"\$")
