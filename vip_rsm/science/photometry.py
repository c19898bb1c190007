"""Between a table's contrasts and a grid's absolute magnitudes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.table import QTable

from ..core import checks
from ..io.named_tables import TableOrPath, find_column, numbers
from .bands import channels, columns_of
from .grids import Grid
from .star import Star


class Photometry(NamedTuple):
    """A `grid` in the band of an observation, and the absolute magnitude of the `star` there."""

    grid: Grid
    star: float

    @classmethod
    def of(
        cls, star: Star, grid: TableOrPath, observed: str | None, band: str | None
    ) -> "Photometry":
        """Use the caller's `band`, or else the one that was `observed`, or else the star's."""
        modulus = 5 * math.log10(100 / star._value("parallax"))
        if star.magnitude is None:
            raise ValueError("the star has no magnitude; give magnitude= (--magnitude)")
        band = band or observed or star.band
        found = Grid.of(grid, band)
        return cls(found, _apparent(star.magnitude, star.band, str(band)) - modulus)

    def magnitudes(self, contrast: np.ndarray) -> np.ndarray:
        return self.star - 2.5 * np.log10(np.where(contrast > 0, contrast, np.nan))

    def contrasts(self, magnitudes: np.ndarray) -> np.ndarray:
        return 10 ** (-0.4 * (magnitudes - self.star))


def contrasts_of(table: QTable, argument: str) -> np.ndarray:
    """Return the ratios of flux in the column ``contrast``, or else ``delta_mag``."""
    label = find_column(table, "contrast", "delta_mag")
    if label is None:
        raise ValueError(
            f"{argument} has the columns {table.colnames}; it needs 'contrast', which a search "
            "gives if it has a star_flux"
        )
    if getattr(table[label], "unit", None) == units.mag or not find_column(table, "contrast"):
        return 10 ** (-0.4 * numbers(table, label, units.mag, units.mag))
    contrast = numbers(table, label, units.one, units.one)
    if np.any(contrast > 1) and not np.any(contrast < 1):
        raise ValueError(
            f"{argument} has a contrast of {np.nanmax(contrast):g}, and none under 1; it must be "
            "the companion's flux over the star's. Name a column of magnitudes 'delta_mag'"
        )
    return contrast


def _apparent(magnitude: float | Mapping[str, float], own: str | None, band: str) -> float:
    if isinstance(magnitude, Mapping):
        if (labels := columns_of(band, magnitude)) is None:
            raise ValueError(f"the star has no magnitude in {band}, only in {', '.join(magnitude)}")
        return float(np.mean([magnitude[label] for label in labels]))
    if own is not None and not set(channels(own)) & set(channels(band)):
        checks.warn(
            f"the star's magnitude in {own} was taken for that in {band}, the band of the "
            "contrast; give magnitude= as a dict with each band"
        )
    return magnitude
