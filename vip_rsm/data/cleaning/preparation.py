"""From an `Observation` to the clean sequence on which every algorithm works."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.gathering import Gathered
from ...core.geometry import central_square, half_size
from ...core.parallel import Outcome, shared
from ...core.vip_bridge import refuse_as_algo
from ..angles import require_rotation, unwrap
from ..channel import Channel
from ..coverage import Coverage
from ..grid import Grid
from ..night.extent import MARGIN, grid_of, require_size
from ..night.live_channels import live_channels
from ..night.observation import Frames, Observation
from ..night.screening import Screened
from ..optics.transmission import OPEN
from ..pixels.cube import MIN_FRAMES, mend_outliers
from ..sequence import Colours, Sequence
from ..speckles.references import Speckles, cut_near, lines_lacking, mended, require_distinct
from ..speckles.scales import require_scaling
from ..speckles.star_pattern import noise_gains
from .binning import binned
from .flashes import without_flashes
from .optics import with_optics
from .order import check_order
from .self_calibration import calibrated

LEAST_SPREAD = 1e-3  # of the scale factors, for wavelength to tell a source from a speckle


def sequence_of(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    max_r: object = None,
    margin: float = MARGIN,
    binning: bool = False,
) -> Sequence:
    """Repair or refuse the first arguments of any algorithm.

    Large frames are read only to `margin` FWHM beyond `max_r`, which is checked elsewhere.
    With `binning`, a long sequence is averaged over runs of frames.
    """
    refuse_as_algo()
    night = cube
    if not (isinstance(night, Observation) and angle_list is psf is fwhm is None):
        night = Observation(cube, angle_list, psf, fwhm)
    night = calibrated(night)
    grid = grid_of(night, max_r, margin)
    if binning and (found := binned(night, grid)) is not None:
        heard, (short, rejected) = Gathered(), found
        with heard.of(0):
            sequence = sequence_of(short)
        sequence = replace(sequence, grid=grid, rejected=sequence.rejected + rejected)
        sequence = with_optics(sequence, night, np.tile(grid.star_xy, (len(sequence), 1)))
        heard.give(f"in bins of about {len(night.angle_list) / len(short.angle_list):.0f} frames")
        return sequence
    require_size(night, grid)
    if night.cube.ndim == 4:
        sequence = _spectral(night, grid)
    else:
        sequence = _Screening(night, [night], None if grid.reach is None else grid).sequence()
    check_order(sequence)
    return without_flashes(sequence)


def _spectral(night: Observation, grid: Grid) -> Sequence:
    if (scales := night._scale_factors) is None:
        checks.warn(
            "cube is 4-D but has neither wavelengths nor scale_list, so its speckles are taken to "
            "be at the same places in all channels"
        )
        scales = np.ones(len(night.cube))
    if min(night.cube.shape[2:]) > 30:
        require_scaling(night.cube, np.array(grid.star_xy), scales)
    numbers = live_channels(night, scales)
    coloured = np.ptp(scales[numbers]) > LEAST_SPREAD * scales.max()
    sequence = _Screening(
        night, [night._channel(n) for n in numbers], grid, numbers, coloured
    ).sequence()
    if len(channels := sequence.channels) == 1:
        return sequence
    fwhms = np.array([each.psf.fwhm for each in channels])
    half = min(half_size(each.psf.image.shape) for each in channels)
    inner = max(each.coverage.inner for each in channels)
    outer = min(each.coverage.outer for each in channels)
    if inner + 2 > outer:
        raise ValueError("cube has no ring in which all of its channels hold data")

    def alike(channel: Channel) -> Channel:
        image = central_square(channel.psf.image, half)
        psf = replace(channel.psf, image=image, fwhm=float(fwhms.mean()))
        coverage = replace(channel.coverage, inner=inner, outer=outer)
        return replace(channel, psf=psf, coverage=coverage)

    colours = Colours(len(night.cube), numbers, scales[numbers], fwhms, night.wavelengths)
    return replace(sequence, colours=colours, spectrum=np.ones(len(numbers))).mapped(alike)


class _Screening:
    """Screens the channels of a night, and keeps the same frames and references in all."""

    def __init__(
        self,
        night: Observation,
        channels: list[Observation],
        grid: Grid | None,
        numbers: np.ndarray | None = None,
        coloured: bool = False,
    ) -> None:
        self._night, self._channels, self._numbers = night, channels, numbers
        self._grid = grid
        self._adi_alone = night.cube_ref is None and not coloured
        self._least = MIN_FRAMES if self._adi_alone else 1
        self._warnings = Gathered("channel")
        self._rejected: list[int] = []

    def sequence(self) -> Sequence:
        night, grid = self._night, self._grid
        screened = dict(
            enumerate(self._each(lambda k: self._channels[k]._screened(self._least, grid)))
        )
        curves = [each.by_frame(len(night.angle_list))[2] for each in screened.values()]
        transparency = np.quantile(np.nan_to_num(curves), 0.5, axis=0, method="higher")
        numbers, angles = self._kept(transparency)
        chosen = self._chosen_references(len(screened) // 2, screened[len(screened) // 2])
        grid = screened[len(screened) // 2].grid
        stars = screened[len(screened) // 2].stars[screened[len(screened) // 2].rows(numbers)]
        self._rejected += [each.rejected for each in screened.values()]
        # Each is let go as it is copied.
        channels = self._each(
            lambda k: self._channel(k, screened.pop(k), numbers, transparency, chosen)
        )
        self._warnings.give()
        fwhm, smear = channels[0].psf.fwhm, night.exposure_rotation
        sequence = Sequence(
            channels=tuple(channels),
            colours=Colours.single(fwhm),
            spectrum=np.ones(1),
            angles=angles,
            smear=np.zeros(len(numbers)) if smear is None else smear[numbers],
            frame_numbers=numbers,
            grid=grid,
            transmission=OPEN,
            rejected=sum(self._rejected),
        )
        return with_optics(sequence, night, stars)

    def _each(self, work: Callable[[int], Outcome]) -> list[Outcome]:
        """Work on the channels side by side, and gather their warnings."""
        if (numbers := self._numbers) is None:
            return [work(0)]

        def heard(index: int) -> Outcome:
            with self._warnings.of(numbers[index]):
                return work(index)

        return shared(heard, range(len(numbers)))

    def _kept(self, transparency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of the frames that show the star, by rising angle, and the angles."""
        kept = np.flatnonzero(transparency)
        if len(kept) < self._least:
            raise ValueError(
                f"cube has only {len(kept)} frame(s) that show the star; at least {self._least} "
                "must"
            )
        angles = unwrap(self._night.angle_list[kept])
        if self._adi_alone:
            require_rotation(angles)
        order = np.argsort(angles, kind="stable")
        return kept[order], angles[order]

    def _chosen_references(
        self, index: int, screened: Screened
    ) -> tuple[np.ndarray, np.ndarray] | None:
        if (one := self._channels[index]).cube_ref is None:
            return None
        require_distinct(one.cube, one.cube_ref)
        numbers, stars = _speckles(screened).likeliest(one.cube_ref)
        return numbers, stars - _mean_star(one)

    def _channel(
        self,
        index: int,
        screened: Screened,
        numbers: np.ndarray,
        transparency: np.ndarray,
        chosen: tuple[np.ndarray, np.ndarray] | None,
    ) -> Channel:
        night, fwhm, transparency = self._channels[index], screened.psf.fwhm, transparency[numbers]
        rows = screened.rows(numbers)
        lost = (screened.numbers[rows] != numbers) | (screened.transparency[rows] == 0)
        in_order = np.array_equal(rows, range(len(screened.frames)))
        speckles = None if chosen is None or night.cube_ref is None else _speckles(screened)
        frames = screened.frames if in_order else screened.frames[rows]
        noise = screened.quality.noise[rows] / transparency
        if (transparency != 1).any():
            frames /= transparency[:, None, None].astype(np.float32)
        frames[lost] = np.nan  # in this channel alone
        references = None
        if chosen is not None and speckles is not None:
            references = self._references(night, screened, speckles, *chosen)
            if (lacking := np.isnan(references[0]) & speckles.seen).any():
                checks.warn(f"cube_ref has no data in {lacking.sum()} pixel(s), which are not used")
                frames[:, lacking] = np.nan
            references[:, Coverage.always(np.isnan(frames)) | np.isnan(references[0])] = 0
        coverage = Coverage.blanked(frames, fwhm, screened.cause)
        unit = float(np.abs(frames[:: math.ceil(len(frames) / 16)]).mean(dtype=float))
        phases = screened.stars[rows] - np.rint(screened.stars[rows])
        return Channel(frames, references, screened.psf, noise_gains(noise), phases, coverage, unit)

    def _references(
        self,
        night: Observation,
        screened: Screened,
        speckles: Speckles,
        numbers: np.ndarray,
        offsets: np.ndarray,
    ) -> np.ndarray:
        """Return some references, whose stars are at about these `offsets` from the science's."""
        assert night.cube_ref is not None
        grid = screened.grid
        given, stars = cut_near(night.cube_ref, numbers, offsets + _mean_star(night), grid)
        frames = mended(given)
        star = tuple(stars.mean(axis=0) - grid.origin)
        self._rejected.append(mend_outliers("cube_ref", frames, star, screened.psf.fwhm))
        return speckles.aligned(frames, stars, lines_lacking(given, night.cube[:, *grid.window]))


def _speckles(screened: Screened) -> Speckles:
    return Speckles(screened.working_mean(), screened.grid, screened.psf.fwhm)


def _mean_star(night: Observation) -> np.ndarray:
    return np.array(Grid.around(night.cube.shape, night.star_xy).star_xy)
