"""What a reader of the figures must be able to tell."""

import numpy as np
import pytest
from astropy.table import QTable
from matplotlib.backends.backend_agg import FigureCanvasAgg

from vip_rsm.output.curve_plots import depth_axis
from vip_rsm.output.figure import panels
from vip_rsm.output.map_plots import plot_result

STAR, FWHM = (50, 50), 4.8


def overview(*candidates):
    table = QTable(rows=candidates, names=("x", "y", "false_alarm_probability"))
    searched = np.ones((101, 101), bool)
    figure = plot_result(0.0 * searched, None, searched, ("map", "p", 1), table, STAR, FWHM)
    FigureCanvasAgg(figure).draw()
    return figure.axes[0]


def test_likely_noise_is_not_circled_like_a_planet():
    planet, noise = overview((60, 30, 1e-4), (20, 70, 0.6)).patches
    assert (planet.get_linestyle(), noise.get_linestyle()) == ("-", ":")
    assert planet.get_edgecolor() != noise.get_edgecolor()


@pytest.mark.parametrize("radius", [5, 8, 11])
def test_no_label_touches_the_star(radius):
    places = radius * np.exp(2j * np.pi * np.arange(8) / 8) + complex(*STAR)
    ax = overview(*[(each.real, each.imag, 0.0) for each in places])
    star = ax.lines[0].get_window_extent()
    assert len(ax.texts) == 8
    assert not any(label.get_window_extent().overlaps(star) for label in ax.texts)


def test_a_contrast_axis_has_ticks_to_read_from_and_magnitudes():
    figure, (ax,) = panels(1, 5, 4)
    ax.plot([1, 2], [4e-3, 2e-5])
    depth_axis(ax, "contrast")
    FigureCanvasAgg(figure).draw()
    low, high = ax.get_ylim()
    assert sum(low < tick < high for tick in ax.get_yticks()) > 5
    magnitudes = sorted(ax.child_axes[0].get_ylim())
    assert magnitudes == pytest.approx(-2.5 * np.log10([high, low]))
