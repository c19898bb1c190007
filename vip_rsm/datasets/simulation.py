"""Sequences from Fourier optics.

The wavefront is a static error, a quasi-static one that decorrelates over the sequence, and a
few screens of atmospheric residual per frame. A perfect coronagraph removes the part of the
field that has the pupil's own shape; what it leaves are speckles.

Phases fall with the wavelength, and part of the static error changes with it, as that of optics
outside the pupil does. Channels are therefore not mere rescalings of each other.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ..core import checks
from ..core.docstrings import documented
from ..core.geometry import to_pixel
from ..model.source import Source
from . import blemishes, disks
from .example import Example
from .optics import Optics

SCREENS_PER_FRAME = 3


@dataclass(frozen=True)
class _Instrument:
    n_frames: int
    size: int
    fwhm: float
    rotation: float  # degrees
    pixel_scale: float
    star_flux: float
    background: float  # counts per pixel, subtracted but for their noise
    leak: float  # share of the star's amplitude that passes the coronagraph
    static: float  # wavefront errors, in radians rms
    drifting: float
    atmosphere: float
    lifetime: float  # of the drifting error, as a share of the sequence
    band: tuple[float, float] | None = None  # microns; the FWHM and phases are the bluest's
    n_channels: int = 1
    chromatic: float = 0  # radians rms by which the static error changes across the band
    n_references: int = 0
    n_rolls: int | None = None  # the field turns steadily, unless it has only so many angles
    lyot_stop: float | None = None  # the share that JWST's passes; it brings the `blemishes` too
    n_galaxies: int = 0
    cosmic_rays: float = 0


INSTRUMENTS = {
    "naco": _Instrument(60, 101, 4.8, 80, 0.027, 1e6, 100, 0.04, 0.15, 0.08, 0.04, 0.4),
    "sphere": _Instrument(200, 181, 4.6, 42, 0.01225, 1e7, 20, 0.02, 0.10, 0.05, 0.03, 0.3),
    "lmircam": _Instrument(139, 101, 4.7, 26, 0.021, 2e5, 400, 1.0, 0.15, 0.08, 0.06, 0.3),
    "dual-band": _Instrument(
        40, 91, 4.0, 40, 0.01225, 1e7, 20, 0.02, 0.10, 0.05, 0.03, 0.3, (1.593, 1.667), 2, 0.015
    ),
    "ifs": _Instrument(
        16, 91, 3.4, 30, 0.00746, 1e7, 20, 0.02, 0.14, 0.06, 0.04, 0.3, (0.96, 1.33), 12, 0.04
    ),
    "space": _Instrument(
        4, 65, 2.6, 10, 0.063, 3e7, 50, 0.03, 0.15, 0.006, 0.002, 0.3, n_references=36, n_rolls=2
    ),
    "jwst": _Instrument(
        *(4, 141, 2.2, 10, 0.063, 3e7, 100, 0.01, 0.15, 0.004, 0.001, 0.3),
        n_references=8,
        n_rolls=2,
        lyot_stop=0.19,
        n_galaxies=1,
        cosmic_rays=1e-3,
    ),
}
REFERENCE_STARS = 4
REFERENCE_DRIFT = 2.0  # times the drifting error, between one star's visit and another's
REFERENCE_OFFSET = 0.3  # pixels rms
REFERENCE_COLOUR = 0.004  # rms share by which a star's colour stretches its speckles, in JWST
OFF_CENTRE = np.array([-0.11, -0.14])  # of the frames' size: where JWST has the star
STRAY_LIGHT = 2.0  # times the background
GALAXY_FLUX = 2e-4  # of the star's


@documented
def simulate(
    instrument: str = "naco",
    *,
    companions: Iterable[tuple[float, float, ArrayLike]] = (),
    n_frames: int | None = None,
    size: int | None = None,
    fwhm: float | None = None,
    rotation: float | None = None,
    seed: int = 0,
    n_channels: int | None = None,
    n_references: int | None = None,
    n_galaxies: int | None = None,
    cosmic_rays: float | None = None,
    disk: ArrayLike | None = None,
) -> Example:
    """Simulate a sequence with speckles, photon noise and field rotation.

    Parameters
    ----------
    instrument : {"naco", "sphere", "lmircam", "dual-band", "ifs", "space", "jwst"}
        Gives the noise levels, and the defaults below, the first three loosely after the paper's
        sequences; "lmircam" has no coronagraph. "dual-band" and "ifs" give 4-D cubes. "space" has
        two rolls, and references that differ in brightness, wavefront and centring. "jwst" adds
        what NIRCam's frames have: a segmented pupil with a Lyot stop, a FWHM of 2.2 pixels, the
        star off centre, opaque squares, stray light, a galaxy and cosmic rays.
    companions : list of (r, theta, flux)
        Pixels, degrees, and counts within one FWHM: one number, or one per channel.
    n_frames, size : int, optional
        The number of frames, and their side in pixels.
    fwhm : float, optional
        In pixels, in the bluest channel.
    rotation : float, optional
        Total field rotation in degrees.
    seed : int
        Of the random speckles and noise.
    n_channels : int, optional
        Of a spectral instrument, spread over its band.
    n_references : int, optional
        Frames of other stars, for any instrument.
    n_galaxies : int, optional
        Resolved sources, at the places in the result's ``galaxies``.
    cosmic_rays : float, optional
        The share of the pixels that are hit, by 5 to 1,000 times their photon noise.
    disk : array_like, optional
        An unblurred image of extended light, such as `ring` makes, in counts per pixel and channel.
        It has the frames' shape, with north up and the star at its central pixel.

    Returns
    -------
    Example
        With the arrays, the truth, and ``observation``.

    Examples
    --------
    >>> from vip_rsm import datasets
    >>> datasets.simulate("ifs", size=41, n_frames=6, n_channels=3).cube.shape
    (3, 6, 41, 41)
    """
    setup = INSTRUMENTS[checks.choice("instrument", instrument, INSTRUMENTS)]
    if n_channels is not None and setup.band is None:
        raise ValueError(f"n_channels={n_channels} needs the instrument 'dual-band' or 'ifs'")

    def chosen(name: str, value: Any, check: Callable[..., Any], *least: float) -> dict[str, Any]:
        return {name: check(name, getattr(setup, name) if value is None else value, *least)}

    setup = replace(
        setup,
        **chosen("n_frames", n_frames, checks.integer, 1),
        **chosen("size", size, checks.integer, 11),
        **chosen("fwhm", fwhm, checks.number, 1.9),
        **chosen("rotation", rotation, checks.number),
        **chosen("n_channels", n_channels, checks.integer, 2 if setup.band else 1),
        **chosen("n_references", n_references, checks.integer, 0),
        **chosen("n_galaxies", n_galaxies, checks.integer, 0),
        **chosen("cosmic_rays", cosmic_rays, checks.number, 0, 1),
    )
    sources = Source.listed("companions", companions, setup.size / 2, setup.n_channels)
    telescope = _Telescope(setup, checks.integer("seed", seed, 0))
    # The field turns fastest at transit.
    angles = setup.rotation * np.arctan(np.linspace(-1, 1, setup.n_frames)) * 2 / np.pi
    if setup.n_rolls:
        rolls = np.arange(setup.n_frames) * setup.n_rolls // setup.n_frames
        angles = np.linspace(-0.5, 0.5, setup.n_rolls)[rolls] * setup.rotation
    light = None if disk is None else disks.disk_image(disk, setup.size)
    cube, cube_ref = telescope.science(angles, sources, light), telescope.references()

    def per_channel(values: Any) -> Any:
        return np.asarray(values) if setup.band else values[0]

    return Example(
        f"simulated {instrument.upper()}-like sequence",
        per_channel(cube),
        angles,
        per_channel([each.psf for each in telescope.channels]),
        per_channel((setup.fwhm * telescope.stretches).tolist()),
        setup.pixel_scale,
        per_channel(telescope.star_fluxes.tolist()),
        sources,
        wavelengths=setup.band and setup.band[0] * telescope.stretches,
        cube_ref=per_channel(cube_ref) if setup.n_references else None,
        star_xy=None if setup.lyot_stop is None else telescope.star_xy,
        transmission=None if setup.lyot_stop is None else telescope.passed,
        galaxies=telescope.galaxies,
        disk=None if light is None else telescope.extended(light, 0, 1).sum(axis=0),
    )


class _Telescope:
    def __init__(self, setup: _Instrument, seed: int) -> None:
        self._setup = setup
        generators = np.random.default_rng(seed).spawn(4)
        self._rng, self._photons, self._colour_rng, self._blemish_rng = generators
        blue, red = setup.band or (1, 1)
        self.stretches = np.linspace(1, red / blue, setup.n_channels)
        self.star_fluxes = setup.star_flux / self.stretches
        self.channels = self._optics()
        self._screen = self.channels[0].screen
        self._static, self._drift = self._screen(self._rng), self._screen(self._rng)
        self._chromatic = [np.zeros(1)] if setup.band is None else self._chromatic_errors()

        size, rng, blemished = setup.size, self._blemish_rng, setup.lyot_stop is not None
        self._offset = np.rint(blemished * size * OFF_CENTRE)
        self.star_xy = size // 2 + int(self._offset[0]), size // 2 + int(self._offset[1])
        self.passed, self._stray = np.ones((size, size)), np.zeros((size, size))
        if blemished:
            self.passed = blemishes.mask_throughput(size, setup.fwhm, self.star_xy)
            self._stray = (
                STRAY_LIGHT * setup.background * blemishes.stray_light(rng, size, setup.fwhm)
            )
        places = rng.uniform((0.22 * size, 0), (0.3 * size, 360), (setup.n_galaxies, 2))
        self.galaxies = [Source(r, theta, GALAXY_FLUX * setup.star_flux) for r, theta in places]

    def extended(self, disk: np.ndarray, angle: float, passed: np.ndarray | float) -> np.ndarray:
        """Return each channel's image of a disk, in a frame with this angle."""
        image = passed * disks.turned(disk, angle, self.star_xy)
        return np.array([disks.blurred(image, each.psf) for each in self.channels])

    def science(
        self, angles: np.ndarray, sources: list[Source], disk: np.ndarray | None
    ) -> np.ndarray:
        setup = self._setup
        for r, theta, flux in self.galaxies:
            offsets, shares = blemishes.galaxy(self._blemish_rng, setup.fwhm)
            places = complex(*to_pixel(r, theta, (0, 0))) + offsets
            points = map(Source, np.abs(places), np.angle(places, deg=True), flux * shares.real)
            sources = [*sources, *points]

        @lru_cache(maxsize=1)  # for the frames of one roll
        def sky(angle: float) -> np.ndarray:
            counts = np.zeros((setup.n_channels, setup.size, setup.size))
            for r, theta, flux in sources:
                x, y = to_pixel(r, theta - angle, (0, 0)) + self._offset
                place = np.array([[y], [x]]) + setup.size // 2
                passed = ndimage.map_coordinates(self.passed, place, order=1, mode="nearest")
                images = [each.point(x, y) for each in self.channels]
                counts += passed * np.reshape(flux, (-1, 1, 1)) * images
            return counts if disk is None else counts + self.extended(disk, angle, self.passed)

        cube = np.empty((setup.n_channels, len(angles), setup.size, setup.size), np.float32)
        for index, (angle, phase) in enumerate(zip(angles, self._slow_phases(), strict=False)):
            stray = self._stray * (1 + 0.3 * np.sign(angle))
            cube[:, index] = self._detected(
                self._starlight(self.channels, phase) + sky(angle) + stray
            )
        return cube

    def references(self) -> np.ndarray:
        setup, rng = self._setup, self._rng
        cube = np.empty((setup.n_channels, setup.n_references, setup.size, setup.size), np.float32)
        for visit in np.array_split(np.arange(setup.n_references), REFERENCE_STARS):
            brightness, change = 3 ** rng.uniform(-0.5, 1.5), self._screen(rng) * setup.drifting
            channels = self.channels
            if setup.lyot_stop is not None:
                channels = self._optics(self._colour_rng.normal(1, REFERENCE_COLOUR))
            for index, phase in zip(visit, self._slow_phases(), strict=False):
                offset = rng.normal(0, REFERENCE_OFFSET, 2)
                drifted = phase + REFERENCE_DRIFT * change
                counts = self._starlight(channels, drifted, brightness, *offset)
                cube[:, index] = self._detected(counts)
        return cube

    def _optics(self, colour: float = 1) -> list[Optics]:
        size, fwhm, leak = self._setup.size, self._setup.fwhm, self._setup.leak
        stop = self._setup.lyot_stop
        return [Optics(size, fwhm * each * colour, leak, fwhm, stop) for each in self.stretches]

    def _chromatic_errors(self) -> list[np.ndarray]:
        """Return each channel's own error of phase and amplitude, smooth in the wavelength."""
        rng, places = self._colour_rng, np.linspace(-1, 1, self._setup.n_channels)
        screens = [self._screen(rng) + 0.5j * self._screen(rng) for _ in range(3)]
        weights = np.polynomial.legendre.legvander(places, 3)[:, 1:] * [0.5, 0.15, 0.05]
        return list(self._setup.chromatic * np.tensordot(weights, screens, 1))

    def _slow_phases(self) -> Iterator[np.ndarray]:
        """Yield each frame's static plus drifting phase, the drift being an AR(1) process."""
        setup = self._setup
        memory = np.exp(-1 / (setup.lifetime * max(setup.n_frames, 8 * bool(setup.n_references))))
        while True:
            yield setup.static * self._static + setup.drifting * self._drift
            self._drift = memory * self._drift + np.sqrt(1 - memory**2) * self._screen(self._rng)

    def _starlight(
        self,
        channels: list[Optics],
        phase: np.ndarray,
        brightness: float = 1,
        x: float = 0,
        y: float = 0,
    ) -> np.ndarray:
        setup, (x, y) = self._setup, self._offset + np.array([x, y])
        counts = np.full((setup.n_channels, setup.size, setup.size), float(setup.background))
        for _ in range(SCREENS_PER_FRAME):
            common = phase + setup.atmosphere * self._screen(self._rng)
            for index, optics in enumerate(channels):
                image = optics.starlight(
                    common / self.stretches[index] + self._chromatic[index], x, y
                )
                counts[index] += brightness * self.star_fluxes[index] / SCREENS_PER_FRAME * image
        return counts

    def _detected(self, counts: np.ndarray) -> np.ndarray:
        setup = self._setup
        counts = np.where(self.passed == blemishes.OPAQUE, setup.background / 4, counts.clip(0))
        detected = self._photons.poisson(counts) - setup.background
        if not setup.cosmic_rays:
            return detected
        return detected + blemishes.cosmic_rays(self._blemish_rng, counts, setup.cosmic_rays)
