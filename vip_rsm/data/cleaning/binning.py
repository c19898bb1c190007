"""Long sequences, read a block at a time and averaged over runs of frames."""

import math
from itertools import pairwise

import numpy as np
from astropy import units

from ...core import checks, memory
from ...core.gathering import Gathered
from ...core.geometry import half_size
from ..angles import unwrap
from ..grid import Grid, recentred
from ..night.extent import rough_fwhm
from ..night.observation import Observation
from ..night.screening import given_transparency
from ..pixels.cube import copy_frames, mend, mend_outliers, usable_frames
from ..speckles.quality import STARLESS, Quality
from ..speckles.star_pattern import noise_gains

LONG = 600  # frames, above which a sequence is binned
BINS = 250  # what one covariance in time can hold
TRAIL = 0.5  # FWHM that a source at the edge may move within a bin
BLOCK, LEAST_BLOCK = 4e6, 20  # values, and frames, that are screened at a time
LARGEST = 1e11  # values, which take hours to read


def binned(night: Observation, grid: Grid) -> tuple[Observation, int] | None:
    """Return a long sequence in bins on the working `grid`, and its number of rejected pixels.

    The bins lack what is fixed to the detector. If binning gains nothing, return None.
    """
    n_frames, shape = len(night.angle_list), grid.working_shape
    channels = (
        [night._channel(c) for c in range(len(night.cube))] if night.cube.ndim == 4 else [night]
    )
    if n_frames <= LONG:
        return None
    if len(channels) * n_frames * math.prod(shape) > LARGEST:
        raise ValueError(
            f"cube has shape {night.cube.shape}, and at most {LARGEST:.0e} values are read; give "
            "a smaller max_r, or bin the frames and give exposure_rotation"
        )
    angles, fwhm = unwrap(night.angle_list), rough_fwhm(night)
    order = np.argsort(angles, kind="stable")
    edges = _edges(angles[order], math.degrees(TRAIL * fwhm / half_size(shape)))
    if len(edges) > n_frames / 2:
        return None
    memory.require(
        16 * len(channels) * len(edges) * math.prod(shape), "The binned cube", "lower max_r"
    )
    psf, psf_fluxes = night.psf, np.ones(1)
    if psf is not None and psf.ndim == night.cube.ndim and psf.shape[-3] == n_frames:
        by_frame, psf = np.moveaxis(psf, -3, 0), np.nanmean(psf, axis=-3)
        core = psf > np.nanmax(psf) / 2
        psf_fluxes = np.nansum(by_frame[:, core], axis=1).clip(0)
    clear = given_transparency(night.weights, psf_fluxes, n_frames)

    heard, frames = Gathered(), np.full((len(channels), len(edges) - 1, *shape), np.nan, np.float32)
    weights, rejected = np.zeros((len(channels), n_frames)), 0
    blocks = min(math.ceil(n_frames * math.prod(shape) / BLOCK), n_frames // LEAST_BLOCK)
    for first, last in pairwise(np.unique(np.linspace(0, len(edges) - 1, blocks + 1).astype(int))):
        span = slice(edges[first], edges[last])
        for one, means, own in zip(channels, frames, weights, strict=True):
            with heard.of(0):
                block, own[span], count = _screened(one, order[span], grid, fwhm)
            rejected += count
            own[span] *= 1 if clear is None else clear[order[span]]
            _average(block, own[span], edges[first : last + 1] - edges[first], means[first:last])
    heard.give("in a block of frames")
    if len(lost := np.sort(order[~weights.any(axis=0)])):
        checks.warn(
            f"dropped the blank or starless frame(s) of cube at index {checks.listed(lost)}"
        )

    shares = weights.mean(axis=0)
    totals = np.add.reduceat(shares, edges[:-1])

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(shares * values, edges[:-1]) / np.maximum(totals, 1e-300)

    middles = mean(angles[order])
    smear = 0 if night.exposure_rotation is None else night.exposure_rotation[order]
    trails = np.sqrt(mean(12 * (angles[order] - middles.repeat(np.diff(edges))) ** 2 + smear**2))
    full, given = totals > 0, vars(night) | {"psf": psf, "star_xy": np.array(shape[::-1]) // 2}
    given |= {"cube": frames[:, full], "angle_list": middles[full] * units.deg}
    given |= {
        "weights": None if clear is None else mean(clear[order])[full],
        "exposure_rotation": trails[full],
        "transmission": None,
        "_psf_grid": None,
    }
    if night.cube_ref is not None:
        references = night.cube_ref[..., *grid.window]
        flat = copy_frames(references.reshape(-1, *references.shape[-2:]))
        moved = recentred(flat, np.rint(grid.star_xy) - grid.origin, shape)
        given["cube_ref"] = moved.reshape(*references.shape[:-2], *shape)
    return Observation(given.pop("cube"), **given), rejected


def _edges(angles: np.ndarray, widest: float) -> np.ndarray:
    """Return the limits of runs of equal length, cut short where the field turns too far."""
    edges, longest = [0], math.ceil(len(angles) / BINS)
    while edges[-1] < len(angles):
        turned = angles.searchsorted(angles[edges[-1]] + widest, "right")
        edges.append(min(edges[-1] + longest, int(turned)))
    return np.array(edges)


def _screened(
    one: Observation, numbers: np.ndarray, grid: Grid, fwhm: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return some frames, mended and centred, their weights, and the number of their outliers."""
    frames, weights = copy_frames(one.cube[numbers, *grid.window]), np.zeros(len(numbers))
    with checks.unheard():
        usable = usable_frames(frames, 0)
    centred, rejected = np.full((len(numbers), *grid.working_shape), np.nan, np.float32), 0
    if len(usable):
        frames, stars = (
            frames[usable],
            one.star_xy[numbers[usable]]
            if one.star_xy is not None and one.star_xy.ndim > 1
            else grid.star_xy,
        )
        mend(frames, star := tuple(grid.star_xy - grid.origin), fwhm)
        rejected = mend_outliers("cube", frames, star, fwhm)
        centred[usable] = frames = recentred(frames, stars - grid.origin, grid.working_shape)
        quality = Quality.measured(frames, fwhm)
        weights[usable] = noise_gains(quality.noise) ** 2 * (quality.speckles >= STARLESS)
    return centred, weights, rejected


def _average(frames: np.ndarray, weights: np.ndarray, edges: np.ndarray, means: np.ndarray) -> None:
    for (first, last), mean in zip(pairwise(edges), means, strict=True):
        own, known = weights[first:last].astype(np.float32), np.isfinite(frames[first:last])
        seen = np.tensordot(own, known, 1)
        total = np.tensordot(own, np.where(known, frames[first:last], 0), 1)
        np.divide(total, seen, out=mean, where=seen > 0)
