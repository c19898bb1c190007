"""Techniques that take whole cubes, on a sequence with several channels or with references."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...core.geometry import central_square, half_size
from ...core.parallel import single_blas_thread
from ...data.optics.psf import PSF
from ...data.sequence import Sequence
from .base import Subtraction
from .patches import RingPatches, collapsed, stacked
from .store import EVERYWHERE, Radii, Store
from .zones import FrameSubtraction


class Cubes(NamedTuple):
    """Frames (channel, time, y, x) of order 1 and the same in all channels, as VIP takes them."""

    science: np.ndarray
    references: np.ndarray | None
    angles: np.ndarray
    fwhm: float
    scales: np.ndarray
    turns: bool


class OnChannels(Protocol):
    @property
    def _subtraction(self) -> type[Subtraction]: ...
    @property
    def _with_references(self) -> bool: ...
    def _by_wavelength(self, cubes: Cubes) -> tuple[np.ndarray, bool] | None: ...
    def _by_references(self, cubes: Cubes) -> np.ndarray: ...


@dataclass(frozen=True)
class _Subtracted:
    """The technique for frames that are residuals already."""

    name = "subtracted"
    _subtraction = FrameSubtraction
    _takes_gains = False

    def subtract(self, cube: np.ndarray, angle_list: np.ndarray, fwhm: float) -> np.ndarray:
        return cube


class _Parts(NamedTuple):
    subtractions: list[Subtraction]
    spectrum: np.ndarray

    @property
    def sequences(self) -> list[Sequence]:
        return [each.store.sequence for each in self.subtractions]


class ChannelSubtraction(Subtraction[OnChannels]):
    """VIP's own mode for wavelengths or references, or else each channel by itself."""

    holds_cubes = True

    def prepare(self, rings: range, crop: int) -> None:
        for each in self._parts().subtractions:
            each.prepare(rings, crop)

    def reach(self, ring: int, crop: int) -> Radii:
        return EVERYWHERE

    def patches(self, ring: int, crop: int) -> RingPatches:
        parts = self._parts()
        units = np.array([each.unit for each in parts.sequences]) / self.store.sequence.unit
        return stacked(
            [each.patches(ring, crop) for each in parts.subtractions], parts.spectrum / units
        )

    def residuals(self, ring: int) -> np.ndarray:
        parts = self._parts()
        residuals = [each.residuals(ring) for each in parts.subtractions]
        return collapsed(residuals, parts.spectrum, parts.sequences, self.store.sequence)

    def _parts(self) -> _Parts:
        with single_blas_thread():
            key = "parts", repr(self.technique)
            return self.store.once(
                key, EVERYWHERE, lambda own: _split(self.technique, own.sequence)
            )


def _split(technique: OnChannels, sequence: Sequence) -> _Parts:
    channels, spectrum = list(sequence.by_channel()), sequence.spectrum
    then: Any = technique
    spectral = np.ptp(sequence.scales) > 1e-3 * sequence.scales.max()
    if spectral and (found := technique._by_wavelength(_cubes(channels, sequence))):
        residuals, finished = found
        then = _Subtracted() if finished or not sequence.rotates else technique
        if len(residuals) == 1:
            channels, spectrum = [_mean_channel(channels, spectrum)], np.ones(1)
        channels = list(map(_holding, channels, residuals))
    elif sequence.n_references and technique._with_references:
        then = _Subtracted()
        channels = [_holding(c, technique._by_references(_cubes([c], sequence))) for c in channels]
    stores = (Store(each.mapped(partial(replace, references=None))) for each in channels)
    return _Parts([then._subtraction(then, store) for store in stores], spectrum)


def _cubes(channels: list[Sequence], sequence: Sequence) -> Cubes:
    half = half_size(sequence.shape)

    def joined(name: str) -> np.ndarray:
        return np.array(
            [central_square(getattr(c, name), half) / np.float64(c.unit) for c in channels]
        )

    references = joined("references") if sequence.n_references else None
    angles, scales = sequence.angles - sequence.angles[0], sequence.scales / sequence.scales.min()
    return Cubes(joined("cube"), references, angles, sequence.fwhm, scales, sequence.gives_nulls)


def _holding(channel: Sequence, residuals: np.ndarray) -> Sequence:
    cube = np.zeros_like(channel.cube)
    central_square(cube, half_size(cube.shape))[:] = residuals * channel.unit
    return channel.mapped(partial(replace, cube=cube))


def _mean_channel(channels: list[Sequence], spectrum: np.ndarray) -> Sequence:
    """Return the likeness of the channels' mean, each having been divided by its unit."""
    middle = channels[len(channels) // 2]
    images = [
        c.psf.image * flux * middle.unit / c.unit
        for c, flux in zip(channels, spectrum, strict=True)
    ]
    return middle.mapped(partial(replace, psf=PSF(np.mean(images, axis=0), middle.fwhm)))
