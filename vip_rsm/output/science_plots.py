"""Figures of masses and of completeness."""

import numpy as np
from astropy.table import QTable

from .figure import Figure, label_axes, line_style, literal, panels, round_ticks

MASS = "mass ($M_\\mathrm{Jup}$)"


def plot_masses(table: QTable) -> Figure:
    fig, (ax,) = panels(1, 6.0, 4.4)
    across = next((name for name in ("radius", "r") if name in table.colnames), None)
    across = next((name for name in table.colnames if name.lower().startswith("sep")), across)
    x = np.arange(1, len(table) + 1) if across is None else np.asarray(table[across])
    mass, low, high = (np.asarray(table[name]) for name in ("mass", "mass_min", "mass_max"))
    known = np.r_[mass, low, high]
    known = known[np.isfinite(known) & (known > 0)]
    span = (known.min() / 1.4, known.max() * 1.4) if len(known) else (0.1, 100)
    low, high, meta = low.clip(*span), high.clip(*span), table.meta
    ages = f"{meta['age_min_myr']:g} to {meta['age_max_myr']:g} Myr"
    ages = ages if meta["age_min_myr"] < meta["age_max_myr"] else "_"
    colour, inside = line_style(0)["color"], table["mass_bound"] == ""
    best = f"{meta['age_myr']:g} Myr"
    if meta["limit"]:
        ax.plot(
            x, np.where(inside, mass, np.nan), color=colour, marker="." * (len(x) < 20), label=best
        )
        ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0, label=ages)
    else:
        ax.plot(x, np.asarray(table["mass_solutions"]), "o", color=colour)[0].set_label(best)
        ax.vlines(x, low, high, color=colour, alpha=0.5, label=ages)
    for bound, marker, side in (("<", "v", "under"), (">", "^", "over")):
        if (rows := table["mass_bound"] == bound).any():
            ax.plot(
                x[rows], mass[rows], marker, color="0.3", markersize=4, label=f"{side} the grid"
            )
    ax.set(yscale="log", ylim=span, xlim=(0, 1.05 * np.nanmax(x, initial=1e-9)))
    round_ticks(ax.yaxis)
    unit = getattr(table[across], "unit", None) or "px" if across else None
    title = literal(f"{meta['grid']}, {meta['band']}")
    label_axes(ax, f"separation ({unit})" if across else "row", MASS, title)
    ax.legend(frameon=False)
    return fig


def plot_completeness(
    axes: np.ndarray, masses: np.ndarray, fraction: np.ndarray, in_grid: np.ndarray, title: str
) -> Figure:
    fig, (ax,) = panels(1, 6.0, 4.4)
    (axes, columns), (masses, rows) = (
        np.unique(each, return_index=True) for each in (axes, masses)
    )
    percent, edges = 100 * fraction[np.ix_(rows, columns)], (_edges(axes), _edges(masses))
    mesh = ax.pcolormesh(*edges, percent, cmap="Blues", vmin=0, vmax=100, rasterized=True)
    fig.colorbar(mesh, label="orbits seen (%)")
    if min(percent.shape) > 1 and np.ptp(percent):
        lines = ax.contour(
            axes, masses, percent, [10, 50, 90], colors=["k", "k", "w"], linewidths=0.8
        )
        ax.set(xscale="log", yscale="log")
        ax.clabel(lines, fmt="%g %%", fontsize=8)
    if (outside := ~in_grid[rows]).any():
        rungs, rows = edges[1].repeat(2)[1:-1], outside.repeat(2)
        hatch = ax.fill_betweenx(rungs, edges[0][0], edges[0][-1], where=rows, hatch="///")
        hatch.set(facecolor="none", edgecolor="0.5", linewidth=0)
        hatch.set_label("outside the grid: a lower bound")
        fig.legend(loc="outside lower center", frameon=False)
    ax.set(xscale="log", yscale="log", xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    ax.set(xlabel="semi-major axis (au)", ylabel=MASS, title=literal(title))
    round_ticks(ax.xaxis)
    round_ticks(ax.yaxis)
    return fig


def _edges(centres: np.ndarray) -> np.ndarray:
    logs = np.log(centres)
    logs = np.pad(logs, 1, "reflect", reflect_type="odd") if len(logs) > 1 else logs + np.r_[-1:2]
    return np.exp((logs[1:] + logs[:-1]) / 2)
