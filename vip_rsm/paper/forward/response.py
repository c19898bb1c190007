"""What a subtraction leaves of a faint source.

With m the source in a science frame and M the source in its references, fixed coefficients
leave u = m - cᵀM. KLIP's coefficients respond to the source, because it changes the overlaps
y = VᵀR i and the Gram matrix, by g = Vᵀ(M Rᵀ + R Mᵀ)V, in the basis V of its modes::

    p = u - Σ_j δc_j Rᵀv_j
    δc_k = v_kᵀ(R u + M x) / λ_k            kept modes: over- and self-subtraction

The full expansion adds, for each pair of a kept mode k and a discarded mode j::

    δc_k += g_kj y_j / (λ_k (λ_k - λ_j))
    δc_j += g_kj y_k / (λ_k (λ_k - λ_j))

Every term has the form aᵀ M Rᵀ b. As the source goes round its ring that is a convolution, so
it is computed for the whole ring at once as a product of azimuthal spectra.
"""

from typing import NamedTuple

import numpy as np

from ...core.compiled import kernel
from ...core.lanes import SINGLES as LANES
from ...core.lanes import load, store
from .band import BandFit, Block, some_rows
from .modes import reciprocal
from .probes import KINDS, RADII, Probes, by_kind

MIN_GAP = 1e-3  # of λ_k: perturbation theory diverges where two eigenvalues meet


class Response(NamedTuple):
    """The residuals of unit sources, as a sum of probes and of modes.

    Attributes
    ----------
    track : ndarray
        The probe weights (frame, fine azimuth) that give u.
    modes : ndarray
        The images (pixel, frame, mode).
    amplitudes : ndarray
        Their weights (frame, mode, source).
    """

    track: np.ndarray
    modes: np.ndarray
    amplitudes: np.ndarray


class RowSpectra:
    """How each row of a `fit` meets unit sources at `r`, `theta`. All its blocks share this."""

    def __init__(self, fit: BandFit, probes: Probes, r: np.ndarray, theta: np.ndarray) -> None:
        self.fit, self.probes, self.n_sources = fit, probes, len(r)
        self.phases = probes.exposed(fit.angles, fit.gains, fit.smear)
        if fit.blocks[0].modes is None:
            return
        # Row 0 is the phase and the others the overlaps, so that one product weights them all.
        self.exact = np.concatenate([self.phases[:, None], probes.spectra(fit.frames)], axis=1)
        self.spectra, self.synthesis = by_kind(self.exact), probes.synthesis(r, theta)
        self.frames = fit.frames.astype(np.float32)
        # Each frame is taken less its mean, and so is the source: a last, constant mode does that.
        self.mean = np.zeros_like(self.spectra[0])
        self.mean[1:] = by_kind(probes.spectra(probes.shown[None] / probes.shown.sum())[0])


class ForwardModel:
    """The response of a block's residuals to the sources."""

    def __init__(self, block: Block, rows: RowSpectra) -> None:
        self._block, self._rows = block, rows
        self._track = rows.probes.tabulated(block.subtraction @ some_rows(rows.phases, block.used))
        if block.modes is None:
            return
        spectra = some_rows(rows.exact, block.used)
        residual = block.subtraction @ spectra.view(float).reshape(len(spectra), -1)
        self._residual = by_kind(residual.view(complex).reshape(-1, *spectra.shape[1:]))
        if block.modes.kept < block.modes.values.shape[1]:
            self._gram = rows.fit.frames[block.span] @ some_rows(rows.fit.frames, block.used).T
        count, n_modes, n_rows = block.modes.vectors.shape
        self._values = np.c_[block.modes.values, np.ones(count)]
        self._vectors = np.zeros((count, n_modes + 1, n_rows), np.float32)
        self._vectors[:, :-1] = block.modes.vectors

    def respond(self, frames: slice) -> Response:
        """Return the response of some of the block's science frames."""
        track, modes, shared = self._track[frames], self._block.modes, self._rows
        if modes is None:
            none = np.empty((0, len(track), 0), np.float32)
            return Response(track, none, np.empty((len(track), 0, shared.n_sources), np.float32))

        values, vectors, rows = self._values[frames], self._vectors[frames], self._block.used
        # In a long sequence, these few frames use only a part of the block's references.
        if 0 < len(used := np.flatnonzero(vectors.any(axis=(0, 1)))) < 0.75 * len(rows):
            vectors, rows = vectors[..., used], rows[used]
        spectra = _weighted(vectors, some_rows(shared.spectra, rows))
        residual = self._residual[frames][:, None]
        spectra[:, -1] = shared.mean
        partners, scales = residual, reciprocal(values).astype(np.float32)
        if modes.kept < modes.values.shape[1]:
            partners, scales = residual * scales[..., None, None, None], np.ones_like(scales)
            overlaps = np.einsum("tjn,tn->tj", modes.vectors[frames], self._gram[frames])
            _couple(partners[:, :-1], spectra[:, :-1], values[:, :-1], overlaps, modes.kept)
        change = np.empty((*values.shape, KINDS, RADII, spectra.shape[-1]), np.float32)
        _symmetric_product(spectra, partners, -scales, change)  # the modes are subtracted

        flat = vectors.reshape(-1, vectors.shape[-1])
        images = (some_rows(shared.frames, rows).T @ flat.T).reshape(-1, *vectors.shape[:2])
        images[:, :, -1] = 1
        amplitudes = shared.synthesis.of(change.reshape(len(flat), KINDS, -1))
        return Response(track, images, amplitudes.reshape(*vectors.shape[:2], -1))


@kernel
def _symmetric_product(a: np.ndarray, b: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """Fill in the spectrum of aᵀ(M Rᵀ + R Mᵀ)b, per frame and mode; b may have one mode."""
    (n_frames, n_modes), size = scales.shape, out.shape[-1]
    row = KINDS * size
    for index in range(n_frames * n_modes):
        own, scale = index * (1 + RADII) * row, scales[index // n_modes, index % n_modes]
        partner = own if b.shape[1] > 1 else index // n_modes * (1 + RADII) * row
        for kind in range(0, KINDS, 2):
            for first in range(0, size, LANES):
                h = first if first + LANES < size else size - LANES  # the last lanes may overlap
                i, j = own + kind * size + h, partner + kind * size + h
                a_real, a_imag = scale * load(a, i), scale * load(a, i + size)
                b_real, b_imag = scale * load(b, j), scale * load(b, j + size)
                for radius in range(RADII):
                    i, j, at = (
                        i + row,
                        j + row,
                        ((index * KINDS + kind) * RADII + radius) * size + h,
                    )
                    p, q, x, y = load(a, i), load(a, i + size), load(b, j), load(b, j + size)
                    store(out, at, a_real * x - a_imag * y + b_real * p - b_imag * q)
                    store(out, at + RADII * size, a_real * y + a_imag * x + b_real * q + b_imag * p)


def _couple(
    partners: np.ndarray, spectra: np.ndarray, values: np.ndarray, overlaps: np.ndarray, kept: int
) -> None:
    """Add to each mode's partner the modes across the cut that it is coupled to."""
    leading = values[:, :kept, None]
    strength = reciprocal(leading * np.maximum(leading - values[:, None, kept:], MIN_GAP * leading))
    partners[:, :kept] += _weighted(strength * overlaps[:, None, kept:], spectra[:, kept:])
    partners[:, kept:] = _weighted(strength.mT * overlaps[:, None, :kept], spectra[:, :kept])


def _weighted(weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Sum spectra (..., row, radius, kind, harmonic) over their rows."""
    flat = spectra.reshape(*spectra.shape[:-3], -1)
    rows = weights.reshape(-1, weights.shape[-1]) if flat.ndim == 2 else weights
    product = rows.astype(np.float32, copy=False) @ flat
    return product.reshape(*weights.shape[:-1], *spectra.shape[-3:])
