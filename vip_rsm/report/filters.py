"""The sources of one field in all of JWST's filters, with their colours."""

import math
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.table import QTable
from scipy import ndimage

from ..core import checks
from ..data.optics.psf_preparation import prepare_psf
from ..noise.false_alarms import SIGNIFICANT
from ..output.html import picture, with_error, write_page
from ..results.rsm_result import RSMResult
from .products import CANDIDATES, REPORT, write_table

FILES = CANDIDATES, REPORT
DETECTED = 3.0  # σ, under which a flux gives only a limit on the colour
CUT_OUT = 5.0  # FWHM of the reddest filter: half the side of a picture


class Measured(NamedTuple):
    """A source in one filter, in µJy. It is `listed` if it is significant in that filter alone."""

    flux: float
    error: float
    listed: bool
    flags: str


class Filter:
    """The search of frames in MJy/sr. Places are offsets x + iy from the star, in arcseconds."""

    def __init__(self, result: RSMResult) -> None:
        self._result, self._scale = result, result.settings["pixel_scale"]
        self.fwhm = self._scale * result._fwhm
        sources = result._sources
        assert sources is not None
        pixels = np.rint(sources.sky.places + complex(*result.star_xy))
        chances = ndimage.minimum_filter(result.false_alarm_probability, 3)
        listed = (
            ndimage.map_coordinates(chances, [pixels.imag, pixels.real], order=0, cval=1)
            < SIGNIFICANT
        )
        self.places = self._scale * sources.sky.places[listed]
        self._fluxes, self._errors = sources.flux[listed, 0], sources.errors[2, listed]
        self._flags = np.array(sources.flags, str)[listed]
        self.scores = self._fluxes / self._errors
        image = result._provenance.nights()[0].psf
        with checks.unheard():
            psf = prepare_psf(image, result._fwhm, max(result.map.shape))
        assert image is not None
        total = image.sum() / image.max() * psf.image.max()  # over the light within one FWHM
        self._microjanskys = total * (
            units.MJy / units.sr * (self._scale * units.arcsec) ** 2
        ).to_value(units.uJy)

    def measured(self, place: complex) -> Measured:
        distances = np.abs(self.places - place)
        if distances.min(initial=np.inf) < self.fwhm:
            k = distances.argmin()
            flux, error, listed, flags = self._fluxes[k], self._errors[k], True, str(self._flags[k])
        else:
            maps = self._result._score, self._result._noise
            score, error = (self._read(each, np.array([place]))[0] for each in maps)
            flux, listed, flags = score * error, False, ""
        factor = self._microjanskys if error > 0 else math.nan
        return Measured(float(flux * factor), float(error * factor), listed, flags)

    def cut_out(self, place: complex, half: float) -> str:
        steps = np.linspace(-half, half, 2 * round(half / self._scale) + 1)
        scores = self._read(self._result._score, place + steps + 1j * steps[:, None])
        top = max(5.0, scores.max())
        return picture(np.where(scores != 0, scores, np.nan), -top, top, "RdBu_r")

    def _read(self, image: np.ndarray | None, places: np.ndarray) -> np.ndarray:
        pixels = places / self._scale + complex(*self._result.star_xy)
        return ndimage.map_coordinates(image, [pixels.imag, pixels.real], order=1)


def write_filters(
    results: Mapping[str, RSMResult], folder: Path, overwrite: bool, title: str
) -> QTable:
    """Write the table and the page of `results`, from blue to red, and return the table."""
    filters = {name: Filter(each) for name, each in results.items()}
    widest, places = max(each.fwhm for each in filters.values()), list[complex]()
    found = [
        pair for each in filters.values() for pair in zip(each.scores, each.places, strict=True)
    ]
    for _, place in sorted(found, key=lambda pair: -pair[0]):
        if (np.abs(np.subtract(places, place)) >= widest).all():
            places.append(place)
    measured = {name: [each.measured(place) for place in places] for name, each in filters.items()}
    table = _table(np.array(places, complex), measured)
    write_table(table, folder / CANDIDATES, overwrite)
    cards = [
        {
            "separation": float(row["separation"].value),
            "position_angle": float(row["position_angle"].value),
            "colours": [
                (f"{a} − {b}", _colour_text(measured[a][k], measured[b][k]))
                for a, b in pairwise(filters)
            ],
            "filters": [
                {
                    "name": name,
                    "picture": each.cut_out(place, CUT_OUT * widest),
                    "flux": with_error(*measured[name][k][:2]),
                }
                | {"listed": measured[name][k].listed, "flags": measured[name][k].flags}
                for name, each in filters.items()
            ],
        }
        for k, (row, place) in enumerate(zip(table, places, strict=True))
    ]
    content = {"title": title, "names": list(filters), "cards": cards, "side": 2 * CUT_OUT * widest}
    write_page("filters.html", folder / REPORT, overwrite, **content)
    return table


def _table(places: np.ndarray, measured: Mapping[str, list[Measured]]) -> QTable:
    angles = (np.angle(places, deg=True) - 90) % 360
    table = QTable(
        {"separation": np.abs(places) * units.arcsec, "position_angle": angles * units.deg}
    )
    for name, sources in measured.items():
        table[name] = [each.flux for each in sources] * units.uJy
        table[f"{name}_err"] = [each.error for each in sources] * units.uJy
    for blue, red in pairwise(measured):
        colours = np.reshape(list(map(_colour, measured[blue], measured[red])), (-1, 2)) * units.mag
        table[f"{blue}-{red}"], table[f"{blue}-{red}_err"] = colours.T
    return table


def _colour(blue: Measured, red: Measured) -> tuple[float, float]:
    """Return it in AB magnitudes, with its error; NaN unless the source shows in both."""
    if not (blue.flux > DETECTED * blue.error and red.flux > DETECTED * red.error):
        return math.nan, math.nan
    error = 2.5 / math.log(10) * math.hypot(blue.error / blue.flux, red.error / red.flux)
    return 2.5 * math.log10(red.flux / blue.flux), error


def _colour_text(blue: Measured, red: Measured) -> str:
    if math.isfinite((colour := _colour(blue, red))[0]):
        return with_error(*colour)
    seen = [each.flux > DETECTED * each.error for each in (blue, red)]
    if not any(seen) or math.isnan(blue.error + red.error):
        return "not measured"
    bluer, redder = (
        max(e.flux, 0) + DETECTED * e.error * (not s)
        for e, s in zip((blue, red), seen, strict=True)
    )
    return f"{'<' if seen[0] else '>'} {2.5 * math.log10(redder / bluer):.2f}"
