"""What a subtraction leaves of a faint source: the forward model, in the frames' own orientation.

With m the source in a science frame and M the source in its references, LOCI leaves u = m - cᵀM.
KLIP's modes Z = S⁻¹VᵀR also absorb part of u, and bend towards the source::

    p = u - Zᵀ (Z u + S⁻¹Vᵀ M x)

Two things make this cheap. A band's pixels are sorted by azimuth, so a source's whole track lies
in one window of them. And the source's image changes smoothly along its track, so M = H M₀,
where M₀ holds a few images a pixel apart and H interpolates them, the same for every source.
"""

import math

import numpy as np
from scipy.interpolate import make_interp_spline

from ..geometry import Annulus, Window, to_pixel
from ..inputs.psf import PSF
from .band import Block
from .base import Modes
from .coupling import ModeCoupling
from .modes import reciprocal

NODES_PER_FWHM = 5


def track_nodes(angles: np.ndarray, radius: float, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles at which a source is drawn, and H, which interpolates to `angles`."""
    step = math.degrees(fwhm / NODES_PER_FWHM / radius)
    count = math.ceil(np.ptp(angles) / step) + 5  # two spare nodes a side: splines err at the ends
    if count >= len(angles):
        return angles, np.eye(len(angles))
    nodes = angles.min() + step * (np.arange(count) - 2)
    return nodes, make_interp_spline(nodes, np.eye(count), k=5)(angles)


class ForwardModel:
    """The response of a block's residuals to unit sources near a given radius."""

    def __init__(self, block: Block, band: Annulus, psf: PSF, radius: float) -> None:
        self._band, self._stamps = band, psf.core
        self._nodes, interpolation = track_nodes(block.angles, radius, psf.fwhm)
        self._subtraction = _single(block.subtraction @ interpolation)
        self._absorption = self._coupling = None
        if block.modes is not None:
            self._absorption = _Absorption(block, block.modes, interpolation)
            if block.modes.kept < block.modes.values.shape[1]:
                self._coupling = ModeCoupling(block, block.modes, interpolation)

    def respond(self, r: np.ndarray, theta: np.ndarray, reach: float) -> tuple[Window, np.ndarray]:
        """Return a window of the band, and on it the residuals (frame, source, pixel).

        The sources should be neighbours. The window covers at least `reach` around their tracks.
        """
        window = self._band.window(
            theta.min() - self._nodes.max(),
            theta.max() - self._nodes.min(),
            r.min(),
            max(reach, self._stamps.radius),
        )
        x, y = to_pixel(r, theta - self._nodes[:, None], (0, 0))
        stamps = self._stamps.at(x, y, window.of(self._band.dx), window.of(self._band.dy))
        response = (self._subtraction @ stamps.reshape(len(stamps), -1)).reshape(
            -1, *stamps.shape[1:]
        )
        if self._absorption is not None:
            response -= self._absorption(response, stamps, window)
        if self._coupling is not None:
            response -= self._coupling(stamps, window)
        return window, response


class _Absorption:
    """The term Zᵀ (Z u + S⁻¹Vᵀ M x): over-subtraction, and self-subtraction by kept modes."""

    def __init__(self, block: Block, modes: Modes, interpolation: np.ndarray) -> None:
        kept = slice(modes.kept)
        weights = modes.vectors[:, kept] * np.sqrt(reciprocal(modes.values[:, kept, None]))
        # One more mode, constant and rigid, stands for the subtraction of each frame's mean.
        weights = np.pad(weights, [(0, 0), (0, 1), (0, 0)])
        flat = _single(weights.reshape(-1, weights.shape[-1]))
        self._modes = (flat @ _single(block.frames)).reshape(*weights.shape[:2], -1)
        self._modes[:, -1] = self._modes.shape[-1] ** -0.5
        self._node_weights = (flat @ _single(interpolation)).reshape(*weights.shape[:2], -1)
        self._residuals = _single(block.residuals)

    def __call__(self, response: np.ndarray, stamps: np.ndarray, window: Window) -> np.ndarray:
        modes = window.of(self._modes)
        overlaps = window.of(self._residuals) @ stamps.reshape(-1, window.size).T
        amplitudes = modes @ response.mT
        amplitudes += self._node_weights @ overlaps.reshape(-1, *stamps.shape[:2])
        return amplitudes.mT @ modes


def _single(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32)
