"""The spectra that are searched for, as counts in each channel."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import ArrayLike

from ...core import checks
from ..optics.psf_preparation import psf_and_fluxes
from ..sequence import Sequence
from .fields import microns
from .live_channels import starlight
from .observation import Observation

Spectrum: TypeAlias = str | float | ArrayLike | Table | Mapping[str, "Spectrum"] | list["Spectrum"]

NAMES = ("flat", "stellar", "methane")
STAR_TEMPERATURE = 6000.0  # K: in the infrared, any star much hotter than a planet will do
METHANE_TEMPERATURE = 900.0
# A sketch of a T dwarf, and no model: the first and last micron of each band, and what it passes.
METHANE_BANDS = (
    (1.11, 1.2, 0.2),
    (1.32, 1.5, 0.1),
    (1.62, 1.95, 0.1),
    (2.17, 2.6, 0.1),
    (3.1, 3.7, 0.1),
)
BAND_EDGE = 0.008  # microns
PLANCK = 14387.77  # hc/k, in microns times kelvins


class Template(NamedTuple):
    """The `counts` of the live channels have a mean of 1 over all; `setting` gives them again."""

    name: str
    counts: np.ndarray
    setting: str | float | list[float]


def templates_of(
    spectrum: Spectrum | None, night: Observation, sequence: Sequence
) -> list[Template]:
    """Resolve the argument `spectrum`; one channel has only a flat one."""
    listed = list(_named(spectrum, len(night.cube) if night.cube.ndim == 4 else 1))
    if len({name for name, _ in listed}) < len(listed) or not listed:
        raise ValueError(f"spectrum={spectrum!r} must list templates that all differ")
    if len(sequence.channels) == 1:
        for _, value in listed:
            if isinstance(value, str):
                checks.choice("spectrum", value, NAMES)
        return [Template(listed[0][0], np.ones(1), "flat")]
    templates = []
    for name, value in listed:
        counts = _counts(value, night)
        live = counts[sequence.colours.numbers]
        if not (np.isfinite(counts).all() and counts.mean() > 0 and live.max() > 0):
            raise ValueError(f"spectrum {name!r} must be finite, and positive in a live channel")
        plain = isinstance(value, str | float)
        templates.append(Template(name, live / counts.mean(), value if plain else counts.tolist()))
    return templates


def coloured(spectrum: Spectrum | None, night: Observation, sequence: Sequence) -> Sequence:
    """Return the sequence with the one template that a function can take."""
    template, *others = templates_of(spectrum, night, sequence)
    if others:
        raise ValueError(f"spectrum={spectrum!r} lists several templates; here it must be one")
    return sequence.with_spectrum(template.counts)


def as_settings(templates: list[Template], sequence: Sequence) -> dict[str, Any]:
    """Return the keywords that give this FWHM and these templates again."""
    if len(sequence.channels) == 1:
        return {"fwhm": sequence.fwhm}
    colours = sequence.colours
    fwhms = np.interp(np.arange(colours.total), colours.numbers, colours.fwhms)
    return {"fwhm": fwhms.tolist(), "spectrum": {each.name: each.setting for each in templates}}


def _named(spectrum: Any, n_channels: int) -> Iterator[tuple[str, Any]]:
    """Yield each template's name, and its text, temperature, counts or ``(microns, values)``."""
    if isinstance(spectrum, Mapping) and not _is_table(spectrum):
        items = list(spectrum.items())
    elif isinstance(spectrum, list | tuple) and not _is_one(spectrum, n_channels):
        items = [(None, each) for each in spectrum]
    elif isinstance(spectrum, units.Quantity) and spectrum.unit == units.K:
        items = [(None, each) for each in spectrum.ravel()]
    else:
        items = [(None, "flat" if spectrum is None else spectrum)]
    for number, (name, value) in enumerate(items, 1):
        if isinstance(value, units.Quantity) and value.unit == units.K:
            value = value.value
        if isinstance(value, str) and value.rstrip(" K").replace(".", "", 1).isdigit():
            value = float(value.rstrip(" K"))
        if isinstance(value, numbers.Real):
            value = checks.number("spectrum", value, 100, 1e5, " kelvins, if it is one number")
        own = f"{value:g} K" if isinstance(value, float) else f"template {number}"
        yield str(name or (value if isinstance(value, str) else own)), value


def _is_table(value: object) -> bool:
    names = {str(name).lower() for name in getattr(value, "keys", tuple)()}
    return isinstance(value, Table) or "wavelength" in names


def _is_one(listed: Any, n_channels: int) -> bool:
    """Say whether a list is the fluxes of one template, or its wavelengths and fluxes."""
    if listed and all(isinstance(each, numbers.Real) for each in listed):
        if len(listed) == n_channels or min(listed) < 100:
            return True
        checks.warn(
            f"spectrum has {len(listed)} numbers for {n_channels} channel(s), so they are taken "
            "for temperatures; write them as '1200 K'"
        )
        return False
    sizes = [len(each) if np.ndim(each) == 1 and not _is_table(each) else 0 for each in listed]
    lengths = getattr(listed[0], "unit", units.one).is_equivalent(units.um) if any(sizes) else False
    return len(sizes) == 2 and sizes[0] == sizes[1] > 1 and (lengths or sizes[0] != n_channels)


def _counts(value: Any, night: Observation) -> np.ndarray:
    if isinstance(value, str) and checks.choice("spectrum", value, NAMES) != "methane":
        return np.ones(len(night.cube)) if value == "flat" else star_counts(night)
    if not (isinstance(value, str | float) or _is_table(value) or np.ndim(value) == 2):
        if len(counts := checks.vector("spectrum", value)) != len(night.cube):
            raise ValueError(
                f"spectrum has {len(counts)} values but cube has {len(night.cube)} channels"
            )
        return counts
    if night.wavelengths is None:
        raise ValueError("this spectrum needs the channels' wavelengths; give them to Observation")
    if isinstance(value, float):
        return star_counts(night) * _over_star(_black_body(night.wavelengths, value), night)
    if isinstance(value, str):
        grid = np.geomspace(0.5 * night.wavelengths.min(), 2 * night.wavelengths.max(), 4000)
        shape = _black_body(grid, METHANE_TEMPERATURE) / _black_body(grid, STAR_TEMPERATURE)
        for first, last, passed in METHANE_BANDS:
            inside = (np.tanh((grid - first) / BAND_EDGE) - np.tanh((grid - last) / BAND_EDGE)) / 2
            shape *= 1 - (1 - passed) * inside
        return star_counts(night) * _binned(grid, shape, night.wavelengths)
    return _from_table(value, night)


def _from_table(table: Any, night: Observation) -> np.ndarray:
    """Take counts as they are; a contrast or a physical flux passes as the star's light does."""
    if _is_table(table):
        columns = {str(name).lower(): table[name] for name in list(table.keys())}
        kind = next((name for name in ("flux", "contrast") if name in columns), None)
        if kind is None or "wavelength" not in columns:
            raise ValueError(
                f"spectrum has the columns {list(columns)}; it needs 'wavelength', and 'flux' or "
                "'contrast'"
            )
        table = columns["wavelength"], columns[kind]
    else:
        kind, table = "flux", table if len(table) == 2 else np.transpose(table)
    grid, values = microns(table[0], len(table[0])), checks.floats("spectrum", table[1])
    unit = units.Unit(getattr(table[1], "unit", None) or "")
    density, to_density = units.Unit("W / (m2 um)"), units.spectral_density(grid * units.um)
    physical = unit.is_equivalent(density, to_density)
    if physical:
        values = unit.to(density, values, to_density)
    known = np.isfinite(values)
    order = np.argsort(grid[known])
    counts = _binned(grid[known][order], values[known][order], np.asarray(night.wavelengths))
    if physical:
        return star_counts(night) * _over_star(counts, night)
    return counts * (star_counts(night) if kind == "contrast" else 1)


def _binned(grid: np.ndarray, values: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """Average a spectrum over each channel, which reaches halfway to its nearest neighbour."""
    distinct = np.unique(wavelengths)
    gaps = np.abs(wavelengths[:, None] - distinct)
    widths = np.minimum(np.where(gaps > 0, gaps, np.inf).min(axis=1), 0.06 * wavelengths)
    if len(grid) < 2 or (np.abs(wavelengths.clip(grid[0], grid[-1]) - wavelengths) > widths).any():
        span = f"{grid[0]:.4g} to {grid[-1]:.4g} microns" if len(grid) else "nothing"
        raise ValueError(
            f"spectrum covers {span}, but the channels run from {distinct[0]:.4g} to "
            f"{distinct[-1]:.4g}"
        )
    if len(grid) <= len(wavelengths):  # no finer than the channels, so there is nothing to average
        return np.interp(wavelengths, grid, values)
    places = wavelengths[:, None] + widths[:, None] * np.linspace(-0.5, 0.5, 501)
    return np.interp(places, grid, values).mean(axis=1)


def _black_body(wavelengths: np.ndarray, temperature: float) -> np.ndarray:
    exponent = PLANCK / (wavelengths * temperature)
    return wavelengths**-5.0 * np.exp(exponent.min() - exponent) / -np.expm1(-exponent)


def _over_star(density: np.ndarray, night: Observation) -> np.ndarray:
    return density / _black_body(np.asarray(night.wavelengths), STAR_TEMPERATURE)


def star_counts(night: Observation) -> np.ndarray:
    """Return the star's flux in each channel, on any scale."""
    if isinstance(night.star_flux, np.ndarray):
        return np.array(night.star_flux)
    if (fluxes := psf_fluxes(night)) is not None:
        return fluxes
    checks.warn(
        "spectrum needs the star's flux in each channel, and psf is normalised, so the halo's "
        "brightness stands in; give star_flux per channel"
    )
    return starlight(night.cube, night.star_xy)


def psf_fluxes(night: Observation) -> np.ndarray | None:
    """Return each channel's flux in `psf`, unless they were normalised."""
    if night.psf is None or night.psf.ndim == 2:
        return None
    fluxes = np.zeros(len(night.cube))
    for index, one in enumerate(map(night._channel, range(len(fluxes)))):
        with checks.unheard():  # as the sequence has already warned
            if one.psf is not None and np.nan_to_num(one.psf).max() > 0:
                found = psf_and_fluxes(one.psf, one._mean_fwhm, max(night.cube.shape[2:]))[1]
                fluxes[index] = found[found > 0].mean()
    live = fluxes[fluxes > 0]
    return None if np.abs(np.log(live)).max() < 0.15 else fluxes
