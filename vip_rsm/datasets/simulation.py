"""ADI sequences from Fourier optics.

The wavefront is a static error, a quasi-static one that decorrelates over the sequence, and a
few screens of atmospheric residual per frame. A perfect coronagraph removes the part of the
field that has the pupil's own shape; what it leaves are speckles.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core import checks
from ..core.geometry import to_pixel
from ..observation.psf import aperture
from ..observation.sequence import Source
from .example import Example

FWHM_IN_LAMBDA_OVER_D = 1.01  # for the obscuration below
OBSCURATION = 0.14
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


INSTRUMENTS = {
    "naco": _Instrument(60, 101, 4.8, 80, 0.027, 1e6, 100, 0.04, 0.15, 0.08, 0.04, 0.4),
    "sphere": _Instrument(200, 181, 4.6, 42, 0.01225, 1e7, 20, 0.02, 0.10, 0.05, 0.03, 0.3),
    "lmircam": _Instrument(139, 101, 4.7, 26, 0.021, 2e5, 400, 1.0, 0.15, 0.08, 0.06, 0.3),
}


def simulate(
    instrument: str = "naco",
    *,
    companions: Iterable[tuple[float, float, float]] = (),
    n_frames: int | None = None,
    size: int | None = None,
    fwhm: float | None = None,
    rotation: float | None = None,
    seed: int = 0,
) -> Example:
    """Simulate an ADI sequence with speckles, photon noise and field rotation.

    Parameters
    ----------
    instrument : {"naco", "sphere", "lmircam"}
        Gives the noise levels, and the defaults below, loosely after the paper's sequences.
        The "lmircam" one has no coronagraph.
    companions : list of (r, theta, flux)
        Pixels, degrees, and counts within one FWHM.
    n_frames, size : int, optional
    fwhm : float, optional
        In pixels.
    rotation : float, optional
        Total field rotation in degrees.
    seed : int
    """
    setup = INSTRUMENTS[checks.choice("instrument", instrument, INSTRUMENTS)]
    setup = replace(
        setup,
        n_frames=checks.integer("n_frames", setup.n_frames if n_frames is None else n_frames, 2),
        size=checks.integer("size", setup.size if size is None else size, 11),
        fwhm=checks.number("fwhm", setup.fwhm if fwhm is None else fwhm, 2),
        rotation=checks.number("rotation", setup.rotation if rotation is None else rotation),
    )
    sources = Source.listed("companions", companions, setup.size / 2)
    optics_rng, photon_rng = np.random.default_rng(checks.integer("seed", seed, 0)).spawn(2)
    optics = _Optics(setup)
    # The field turns fastest at transit.
    angles = setup.rotation * np.arctan(np.linspace(-1, 1, setup.n_frames)) * 2 / np.pi

    cube = np.empty((setup.n_frames, setup.size, setup.size), np.float32)
    for frame, angle, phase in zip(cube, angles, _slow_phases(optics, optics_rng), strict=True):
        counts = np.full(frame.shape, float(setup.background))
        for _ in range(SCREENS_PER_FRAME):
            starlight = optics.starlight(phase + setup.atmosphere * optics.screen(optics_rng))
            counts += setup.star_flux / SCREENS_PER_FRAME * starlight
        for source in sources:
            counts += source.flux * optics.point(*to_pixel(source.r, source.theta - angle, (0, 0)))
        frame[:] = photon_rng.poisson(counts.clip(0)) - setup.background

    name = f"simulated {instrument.upper()}-like sequence"
    return Example(
        name, cube, angles, optics.psf, setup.fwhm, setup.pixel_scale, setup.star_flux, sources
    )


class _Optics:
    """A pupil and the matrix Fourier transform that images it on the detector."""

    def __init__(self, setup: _Instrument) -> None:
        self.setup = setup
        self._resolution = setup.fwhm / FWHM_IN_LAMBDA_OVER_D
        samples = 2 * max(16, int(0.8 * setup.size / self._resolution))
        self._across = (np.arange(samples) + 0.5) / samples - 0.5
        radius = np.hypot(self._across, self._across[:, None])
        self._pupil = ((radius <= 0.5) & (radius >= OBSCURATION / 2)).astype(float)
        cycles = np.fft.fftfreq(2 * samples, 1 / samples)
        self._spectrum = (4 + cycles[:, None] ** 2 + cycles[: samples + 1] ** 2) ** -0.75
        self._detector = self._transform(np.arange(setup.size) - setup.size // 2)

        half = round(4 * setup.fwhm)
        stamp = self._transform(np.arange(-half, half + 1))
        psf = np.abs(stamp @ self._pupil @ stamp.T) ** 2
        self._unit_flux = float(np.sum(psf * aperture(half, setup.fwhm)))
        self.psf = psf / self._unit_flux

    def screen(self, rng: np.random.Generator) -> np.ndarray:
        """Return a phase screen of unit rms, whose power falls as frequency⁻³."""
        noise = rng.standard_normal((*self._spectrum.shape, 2)).view(complex)[..., 0]
        screen = np.fft.irfft2(noise * self._spectrum)[: len(self._pupil), : len(self._pupil)]
        return screen / screen.std()

    def starlight(self, phase: np.ndarray) -> np.ndarray:
        field = self._pupil * np.exp(1j * phase)
        field -= (1 - self.setup.leak) * self._pupil * field.sum() / self._pupil.sum()
        return np.abs(self._detector @ field @ self._detector.T) ** 2 / self._unit_flux

    def point(self, x: float, y: float) -> np.ndarray:
        """Return the image of an off-axis source of unit flux."""
        pixels = np.arange(self.setup.size) - self.setup.size // 2
        field = self._transform(pixels - y) @ self._pupil @ self._transform(pixels - x).T
        return np.abs(field) ** 2 / self._unit_flux

    def _transform(self, pixels: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(pixels / self._resolution, self._across))


def _slow_phases(optics: _Optics, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield each frame's static plus drifting phase, the drift being an AR(1) process."""
    setup = optics.setup
    static, drift = optics.screen(rng), optics.screen(rng)
    memory = np.exp(-1 / (setup.lifetime * setup.n_frames))
    for _ in range(setup.n_frames):
        yield setup.static * static + setup.drifting * drift
        drift = memory * drift + np.sqrt(1 - memory**2) * optics.screen(rng)
