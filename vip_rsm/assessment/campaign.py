"""Injections into one sequence: shared by ROC curves, contrast curves and astrometry studies."""

import math
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from os import PathLike
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from ..core import checks
from ..core.execution import Runner
from ..core.geometry import distance_image, half_size, radius_image, ring_mask, star_pixel, to_pixel
from ..core.parallel import progress
from ..core.robust import robust_rms
from ..data.angles import MIN_ROTATION
from ..data.cleaning.preparation import sequence_of
from ..data.coverage import OBSERVED_SHARE
from ..data.night.observation import Frames, Observation
from ..data.night.spectra import Spectrum, coloured
from ..data.rings import searched_rings
from ..data.sequence import Sequence
from ..inference.known import known_sky, without
from ..model.source import Source
from ..paper.settings import PatchOptions, adapted_to
from ..paper.techniques.klip import KLIPFM
from ..paper.techniques.space_time import SpaceTime
from ..paper.workspace import Workspace
from .checkpoint import Checkpoint, is_earlier, stored_fluxes, stored_identity
from .detectors import DetectorLike, Prepared, prepare
from .scoring import Score, score_map

Trial = Callable[[Workspace, Source], Any]


class CampaignOptions(TypedDict, total=False):
    """The keywords that every campaign takes; `roc_curve` describes them."""

    spectrum: Spectrum | None
    scale_list: ArrayLike | None
    cube_ref: ArrayLike | None
    azimuths: ArrayLike
    known: ArrayLike | None
    mask: ArrayLike | None
    reverse_angles: bool
    min_r: int | None
    max_r: int | None
    executor: Executor | None
    nproc: int | None
    checkpoint: str | PathLike | None
    verbose: bool


def night_of(
    cube: Frames,
    angle_list: ArrayLike | None,
    psf: ArrayLike | None,
    fwhm: float | None,
    options: CampaignOptions,
    **fields: ArrayLike | None,
) -> Observation:
    """Return the observation that a campaign's first arguments and keywords describe."""
    more = {name: options.get(name) for name in ("scale_list", "cube_ref")}
    return Observation(cube, angle_list, psf, fwhm, **fields, **more)


class Campaign:
    """The planet-free sequence, the places to inject, and the means to run trials."""

    def __init__(self, night: Observation, radii: object, options: CampaignOptions) -> None:
        for option in options:
            checks.choice("option", option, CampaignOptions.__annotations__)
        self._stored = stored_identity(options.get("checkpoint"))
        if is_earlier(self._stored) and night.star_xy is None:  # its release sought no star
            night = Observation(night, star_xy=star_pixel(night.cube.shape))
        with checks.recorded() as repairs:
            sequence = sequence_of(night, max_r=options.get("max_r"))
        self._repaired = bool(repairs or sequence.rejected or sequence.grid.reach)
        sequence = coloured(options.get("spectrum"), night, sequence)
        self._whole, self._known = sequence, known_sky(sequence, options.get("known"))
        sequence = without(sequence, self._known)
        if options.get("reverse_angles") and np.ptp(sequence.angles) < MIN_ROTATION:
            raise ValueError("reverse_angles=True smears nothing, as cube has no rotation")
        self.sequence = sequence = (
            sequence.scrambled() if options.get("reverse_angles") else sequence
        )
        self.rings = searched_rings(sequence, options.get("min_r"), options.get("max_r"))
        self.scored = sequence.searched(self.rings) & ~_masked(sequence, options.get("mask"))
        self.radii = _radii(radii, self.rings, sequence)
        self._azimuths = _azimuths(options.get("azimuths", 16))
        self._runner = Runner(options.get("executor"), options.get("nproc"), sequence.nbytes)
        self._options = options
        for radius in self.radii:
            if not (self.blind(radius) or self.sources(radius, 1)):
                raise ValueError(
                    f"mask, or pixels that are {sequence.coverage.cause}, cover every azimuth at "
                    f"radii={radius:g}"
                )

    def blind(self, radius: float) -> bool:
        """Say whether too little of the circle at this radius was observed to speak for it."""
        ring = int(radius)
        return ring not in self.rings or self.sequence.observed(ring).mean() < OBSERVED_SHARE

    def sources(self, radius: float, flux: float) -> list[Source]:
        """Return a source at each azimuth that is observed and not masked."""
        shape = self.sequence.shape
        x, y = np.rint(to_pixel(radius, self._azimuths, shape)).astype(int)
        # The nearest pixel to a source on the first or last ring may lie just outside it.
        free = self.scored[y, x] | ~ring_mask(shape, self.rings)[y, x]
        return [Source(float(radius), float(theta), float(flux)) for theta in self._azimuths[free]]

    def typical_limit(self, radius: float) -> float:
        """Return a first guess of the detection limit: 3.5 σ of the matched filter's flux."""
        ring, sequence = int(radius), self.sequence
        technique = adapted_to(KLIPFM() if sequence.adi_alone else SpaceTime(), sequence)
        options = PatchOptions().adapted(sequence.fwhm)
        flux = Workspace(sequence).evidence(technique, range(ring, ring + 1), options)[0].flux
        passed = sequence.transmission.at(radius)
        scatter = robust_rms(flux[sequence.observed(ring)])
        # Two digits, so that a campaign resumed on another machine asks for the same trials.
        return float(f"{(3.5 * scatter or sequence.unit) / passed:.1e}")

    def first_guesses(self, radius: float) -> list[float]:
        """Return the `typical_limit`, and any that an earlier release may have started from."""
        guesses = [self.typical_limit(radius)]
        if (folder := self._options.get("checkpoint")) and is_earlier(self._stored):
            guesses += [e for e in stored_fluxes(folder, radius) if e == float(f"{e:.1e}")]
        return guesses

    def fluxes(self, fluxes: Any, multiples: np.ndarray) -> list[np.ndarray]:
        """Return the fluxes for each radius, by default `multiples` of the typical limit."""
        for radius in filter(self.blind, self.radii):
            cause = self.sequence.coverage.cause
            raise ValueError(f"radii={radius:g} has no data to inject into: cube is {cause} there")
        if fluxes is None and is_earlier(self._stored) and "fluxes" in self._stored:
            fluxes = self._stored["fluxes"]
        if fluxes is None:
            return [self.typical_limit(radius) * multiples for radius in self.radii]
        nested = isinstance(fluxes, list | tuple | np.ndarray) and any(map(np.ndim, fluxes))
        rows = [
            checks.vector("fluxes", row)
            for row in (fluxes if nested else [fluxes] * len(self.radii))
        ]
        if len(rows) != len(self.radii) or min(row.min() for row in rows) <= 0:
            raise ValueError(
                f"fluxes={fluxes!r} must be positive: one list, or one for each of the "
                f"{len(self.radii)} radii"
            )
        return rows

    def prepared(self, detectors: dict[str, DetectorLike]) -> dict[str, Prepared]:
        return {
            label: prepare(item, self.sequence, self.rings[0], self.rings[-1])
            for label, item in detectors.items()
        }

    @contextmanager
    def running(
        self, trial: Trial, identity: dict[str, Any]
    ) -> Iterator[Callable[[list[Source]], list]]:
        """Yield a function that runs `trial` on each of some sources; outcomes must suit JSON.

        Sources are injected with the PSF's core alone, unless ``identity["wings"]`` is true.
        """
        checkpoint = None
        if (folder := self._options.get("checkpoint")) is not None:
            common = self._data()
            common["mask"] = np.packbits(self.scored).tobytes().hex()
            places: dict[str, Any] = {
                "radii": self.radii.tolist(),
                "azimuths": self._azimuths.tolist(),
            }
            if (passed := self.sequence.transmission(self.radii)).min() < 1:
                places["transmission"] = passed.tolist()
            if self.sequence.grid.reach is not None:
                places["cropped"] = self.sequence.grid.reach
            checkpoint = Checkpoint(folder, common | places | identity, self._repaired)
        task = partial(_run_trial, _Shared(self.sequence), trial, identity.get("wings", False))
        try:
            with (
                self._runner,
                progress("injections", 0, self._options.get("verbose", True), "trial") as bar,
            ):
                yield partial(self._run, task, checkpoint, bar)
        finally:
            _planet_free_workspace.cache_clear()

    @contextmanager
    def scoring(
        self, detectors: dict[str, Prepared], identity: dict[str, Any]
    ) -> Iterator[Callable[[list[Source]], dict[str, list[Score]]]]:
        """Yield a function that scores every detector on each of some sources."""
        named = {"detectors": {label: item.identity for label, item in detectors.items()}}
        with self.running(partial(_score, detectors, self.scored), named | identity) as run:

            def score(sources: list[Source]) -> dict[str, list[Score]]:
                outcomes = run(sources)
                return {label: [Score(*each[label]) for each in outcomes] for label in detectors}

            yield score

    def _data(self) -> dict[str, object]:
        """Return what identifies the frames; no fit enters it, as releases differ in those."""
        whole, known = self._whole, self._known

        def digest(sequence: Sequence) -> str:
            return (
                sequence.scrambled() if self._options.get("reverse_angles") else sequence
            ).digest

        if not len(known):
            return {"data": digest(whole)}
        if not self._stored or "known" in self._stored:
            return {
                "data": digest(whole),
                "known": np.c_[known.r, known.theta, known.flux].tolist(),
            }
        # Older checkpoints hashed the frames less the known sources, but for their corners.
        if (known.light_curves != 1).any():
            checks.warn(
                "checkpoint was made by an earlier release, which fitted the flicker of known in "
                "another way, so it cannot be checked against cube"
            )
            return {}
        left, inside = whole, radius_image(whole.shape) < whole.outer
        for index in range(len(known)):
            left = without(left, known[index : index + 1])
        pairs = zip(left.channels, whole.channels, strict=True)
        channels = tuple(replace(a, cube=np.where(inside, a.cube, b.cube)) for a, b in pairs)
        return {"data": digest(replace(whole, channels=channels))}

    def _run(
        self, task: Callable, checkpoint: Checkpoint | None, bar: tqdm, sources: list[Source]
    ) -> list:
        outcomes = [checkpoint.get(source) if checkpoint else None for source in sources]
        to_do = [index for index, outcome in enumerate(outcomes) if outcome is None]
        if to_do and checkpoint:
            checkpoint.require_open()
        bar.total = (bar.total or 0) + len(to_do)
        for place, outcome in self._runner.completed(task, [sources[index] for index in to_do]):
            outcomes[to_do[place]] = outcome
            if checkpoint:
                checkpoint.put(sources[to_do[place]], outcome)
            bar.update()
        return outcomes


@dataclass(frozen=True)
class _Shared:
    """A sequence that a worker recognises when it arrives again with the next trial."""

    sequence: Sequence = field(compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@lru_cache(maxsize=1)
def _planet_free_workspace(shared: _Shared) -> Workspace:
    return Workspace(shared.sequence)


def _run_trial(shared: _Shared, trial: Trial, wings: bool, source: Source) -> Any:
    shared.sequence.transmission.require(source.r, source.r)
    injected = _planet_free_workspace(shared).with_source(source, wings)
    return trial(injected, source)


def _score(
    detectors: dict[str, Prepared], scored: np.ndarray, workspace: Workspace, source: Source
) -> dict[str, Score]:
    x, y = to_pixel(source.r, source.theta, scored.shape)
    return {
        label: score_map(np.where(scored, item.draw(workspace), 0), x, y, workspace.sequence.fwhm)
        for label, item in detectors.items()
    }


def _radii(radii: object, rings: range, sequence: Sequence) -> np.ndarray:
    fwhm = sequence.fwhm
    if radii is None:
        return np.unique(np.round([2 * fwhm, 8 * fwhm], 1).clip(rings[0] + 1, rings[-1] - 1))
    listed = checks.vector("radii", radii)
    in_frames = (listed >= 1) & (listed < half_size(sequence.shape))
    no_data = (listed < math.ceil(sequence.inner)) | (listed >= int(sequence.outer))
    for radius in listed[~(in_frames & no_data)]:
        checks.number("radii", radius, rings[0], rings.stop - 0.01, ", within the searched rings")
    if len(np.unique(listed)) < len(listed):
        raise ValueError(f"radii={radii!r} must all differ")
    return listed


def _azimuths(azimuths: ArrayLike) -> np.ndarray:
    if np.ndim(azimuths):
        return checks.vector("azimuths", azimuths)
    return np.linspace(0, 360, checks.integer("azimuths", azimuths, 1), endpoint=False)


def _masked(sequence: Sequence, mask: Any) -> np.ndarray:
    if isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == sequence.grid.shape:
        return sequence.grid.mask_from_caller(mask)
    masked = np.zeros(sequence.shape, bool)
    if mask is None or not len(mask):
        return masked
    positions = np.atleast_2d(np.asarray(mask, float))
    if positions.shape[1:] != (2,):
        raise ValueError(
            f"mask has shape {np.shape(mask)}; it must be a list of (x, y), or a boolean image of "
            f"shape {sequence.grid.shape}"
        )
    for x, y in positions - sequence.grid.offset:
        masked |= distance_image(sequence.shape, x, y) <= 2 * sequence.fwhm
    return masked
