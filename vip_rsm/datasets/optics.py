"""Fourier optics: a pupil, its phase screens, and their images at one wavelength."""

import numpy as np

from ..core.diffraction import jwst_pupil, round_pupil, transform
from ..data.optics.psf import aperture

FWHM_IN_LAMBDA_OVER_D = 1.01  # for the obscuration below
OBSCURATION = 0.14
STOPPED_FWHM_IN_LAMBDA_OVER_D = 1.23  # behind NIRCam's Lyot stop


class Optics:
    """A pupil and the matrix Fourier transform that images it on the detector.

    `leak` is the share of the star's amplitude that passes the coronagraph. Channels that share
    their screens share the pupil's sampling, which suits the `finest` FWHM among them. With a
    `lyot_stop`, the share of the light that it passes, the pupil is JWST's.
    """

    def __init__(
        self,
        size: int,
        fwhm: float,
        leak: float,
        finest: float | None = None,
        lyot_stop: float | None = None,
    ) -> None:
        self._size, self._leak = size, leak
        ratio = FWHM_IN_LAMBDA_OVER_D if lyot_stop is None else STOPPED_FWHM_IN_LAMBDA_OVER_D
        self._resolution = fwhm / ratio
        samples = 2 * max(16, int(0.8 * size / ((finest or fwhm) / ratio)))
        self._pupil = (
            round_pupil(samples, OBSCURATION)
            if lyot_stop is None
            else jwst_pupil(samples, lyot_stop)
        )
        cycles = np.fft.fftfreq(2 * samples, 1 / samples)
        self._spectrum = (4 + cycles[:, None] ** 2 + cycles[: samples + 1] ** 2) ** -0.75
        self._detector = self._transform(np.arange(size) - size // 2)

        half = round((4 if lyot_stop is None else 14) * (finest or fwhm))  # its rings fade slowly
        stamp = self._transform(np.arange(-half, half + 1))
        psf = np.abs(stamp @ self._pupil @ stamp.T) ** 2
        self._unit_flux = float(np.sum(psf * aperture(half, fwhm)))
        self.psf = psf / self._unit_flux

    def screen(self, rng: np.random.Generator) -> np.ndarray:
        """Return a phase screen of unit rms, whose power falls as frequency⁻³."""
        noise = rng.standard_normal((*self._spectrum.shape, 2)).view(complex)[..., 0]
        screen = np.fft.irfft2(noise * self._spectrum)[: len(self._pupil), : len(self._pupil)]
        return screen / screen.std()

    def starlight(self, phase: np.ndarray, x: float = 0, y: float = 0) -> np.ndarray:
        """Return the image of a star of unit flux; an imaginary `phase` is an amplitude error."""
        field = self._pupil * np.exp(1j * phase)
        field -= (1 - self._leak) * self._pupil * field.sum() / self._pupil.sum()
        return self._image(field, x, y)

    def point(self, x: float, y: float) -> np.ndarray:
        """Return the image of an off-axis source of unit flux."""
        return self._image(self._pupil, x, y)

    def _image(self, field: np.ndarray, x: float, y: float) -> np.ndarray:
        pixels = np.arange(self._size) - self._size // 2
        rows, columns = (self._transform(pixels - at) if at else self._detector for at in (y, x))
        return np.abs(rows @ field @ columns.T) ** 2 / self._unit_flux

    def _transform(self, pixels: np.ndarray) -> np.ndarray:
        return transform(pixels, self._resolution, len(self._pupil))
