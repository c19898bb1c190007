"""VIP's S/N map (Mawet et al. 2014), quick enough to repeat in campaigns."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..core import checks
from ..core.compiled import kernel
from ..core.docstrings import documented
from ..core.geometry import central_square, distance_image, paint, ring_mask
from ..data.cleaning.preparation import sequence_of
from ..data.night.observation import Frames, Observation
from ..data.night.spectra import Spectrum, templates_of
from ..data.optics.psf import aperture
from ..data.searched_area import SearchedArea
from ..data.sequence import Sequence
from .settings import Settings
from .techniques.base import Technique
from .techniques.registry import TechniqueLike, as_technique
from .workspace import Workspace

PHASES = 12  # sub-pixel positions per axis at which aperture sums are exact


@documented
def snr_map(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    verbose: bool = True,
    *,
    technique: TechniqueLike = "annular-pca",
    min_r: int | None = None,
    max_r: int | None = None,
    spectrum: Spectrum | None = None,
    scale_list: ArrayLike | None = None,
    cube_ref: ArrayLike | None = None,
    nproc: int | None = None,
) -> np.ndarray:
    """Compute VIP's S/N map of the median of a technique's derotated residuals.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm, verbose, technique, min_r, max_r, spectrum, scale_list, cube_ref}
    {nproc}

    Returns
    -------
    ndarray
        The S/N of Mawet et al. (2014), and 0 where nothing was searched.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> bool(vip_rsm.snr_map(data.observation, verbose=False)[32, 20] > 3)
    True
    """
    night = Observation(cube, angle_list, psf, fwhm, scale_list=scale_list, cube_ref=cube_ref)
    return masked_snr_map(night, None, technique, min_r, max_r, spectrum, nproc, verbose)


def masked_snr_map(
    night: Observation,
    known_sources: ArrayLike | None,
    technique: TechniqueLike = "annular-pca",
    min_r: int | None = None,
    max_r: int | None = None,
    spectrum: Spectrum | None = None,
    nproc: int | None = None,
    verbose: bool = False,
    sequence: Sequence | None = None,
) -> np.ndarray:
    """Return `snr_map`, with the noise measured away from some ``(y, x)``, as VIP lists them.

    The night's `sequence` may have been prepared already.
    """
    sequence = sequence or sequence_of(night, max_r=max_r)
    settings = Settings.resolve(sequence, as_technique(technique), min_r, max_r)
    templates, known = templates_of(spectrum, night, sequence), np.zeros(sequence.shape, bool)
    for place in np.reshape(() if known_sources is None else known_sources, (-1, 2)):
        x, y = checks.position("known_sources", place[::-1]) - sequence.grid.offset
        known |= distance_image(known.shape, x, y) <= 1.5 * sequence.fwhm
    spaces = Workspace.for_templates(sequence, templates, settings, nproc, verbose)
    snrs = [technique_snr(each, settings.techniques[0], settings.rings, known) for each in spaces]
    return SearchedArea(sequence, settings.rings).smooth(np.max(snrs, axis=0))


def technique_snr(
    workspace: Workspace, technique: Technique, rings: range, known: np.ndarray | bool = False
) -> np.ndarray:
    sequence = workspace.sequence
    margin = math.ceil(sequence.fwhm / 2) + 1
    covered = range(
        max(1, math.ceil(sequence.inner), rings.start - margin),
        min(int(sequence.outer), rings.stop + margin),
    )
    frame = residual_frame(workspace, technique, covered)
    return frame_snr(frame, sequence.fwhm, rings, sequence.searched(covered), known)


def residual_frame(workspace: Workspace, technique: Technique, rings: range) -> np.ndarray:
    return paint(workspace.sequence.shape, rings, workspace.median_frame(technique, rings))


def frame_snr(
    frame: np.ndarray,
    fwhm: float,
    rings: range,
    observed: np.ndarray | None = None,
    known: np.ndarray | bool = False,
) -> np.ndarray:
    """Equal ``vip_hci.metrics.snrmap`` on `rings`, with aperture sums interpolated.

    Apertures centred where the sky was not `observed`, or on a `known` source, are left out.
    """
    half = math.ceil(fwhm / 2) + 1
    apertures = np.array(
        [aperture(half, fwhm, x / PHASES, y / PHASES) for y, x in np.ndindex(PHASES, PHASES)]
    )
    scale = np.abs(frame).max() or 1
    padded = central_square(np.pad(frame / scale, 2 * half), rings.stop + 1 + half)
    windows = sliding_window_view(padded, apertures.shape[1:])
    sums = np.tensordot(windows.astype(np.float32), apertures.astype(np.float32), ((2, 3), (1, 2)))
    side = len(sums)
    fine = sums.reshape(side, side, PHASES, PHASES).swapaxes(1, 2).reshape(side * PHASES, -1)

    observed = np.ones(frame.shape, bool) if observed is None else observed
    # The nearest pixel to a point on the first or last ring may lie just outside it.
    blind = (~observed & ring_mask(frame.shape, rings)) | known
    blind = central_square(np.pad(blind, 2 * half), side // 2)
    searched = ring_mask(frame.shape, rings) & observed
    dy, dx = np.argwhere(searched).T - np.array(frame.shape)[:, None] // 2
    snr = np.zeros(frame.shape)
    snr[searched] = _student_t(fine, np.ascontiguousarray(blind), dx + 1j * dy, fwhm)
    return snr


@kernel
def _student_t(
    fine: np.ndarray, blind: np.ndarray, positions: np.ndarray, fwhm: float
) -> np.ndarray:
    """Compare the aperture at each position with the others that fit round its circle."""
    snr, star = np.zeros(len(positions)), len(blind) // 2
    for index, position in enumerate(positions):
        step = 2 * math.asin(min(1.0, fwhm / 2 / abs(position)))
        turn, own = complex(math.cos(step), -math.sin(step)), 0.0
        count, mean, squares = 0, 0.0, 0.0
        for number in range(int(2 * math.pi / step)):
            x, y = (star + position.real) * PHASES, (star + position.imag) * PHASES
            i, j = int(y), int(x)
            below = fine[i, j] + (x - j) * (fine[i, j + 1] - fine[i, j])
            above = fine[i + 1, j] + (x - j) * (fine[i + 1, j + 1] - fine[i + 1, j])
            flux, position = below + (y - i) * (above - below), position * turn
            if not number:
                own = flux
            elif not blind[round(y / PHASES), round(x / PHASES)]:  # Welford's running variance
                count += 1
                squares += (flux - mean) ** 2 * (count - 1) / count
                mean += (flux - mean) / count
        if count > 1 and squares > 0:
            snr[index] = (own - mean) / math.sqrt(squares / (count - 1) * (1 + 1 / count))
    return snr
