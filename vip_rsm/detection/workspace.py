"""The work done on one sequence, ring by ring, each piece computed once.

A workspace with an injected source takes from its parent every piece that the source cannot
have changed.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..derotation import derotate
from ..geometry import Annulus, central_square, half_size, ring_pixels, take_columns, to_polar
from ..inputs.filtering import band_passed, filter_reach
from ..inputs.sequence import ADISequence, Source
from ..parallel import progress, single_blas_thread, thread_map, worker_count
from ..regime.likelihood import annulus_log_ratio, log_ratio, matched_filter
from ..regime.noise import estimate_noise
from ..techniques.band import fit_band
from ..techniques.base import BandTechnique, Technique
from ..techniques.templates import forward_templates
from ..techniques.wrappers import AnnularTechnique
from .patches import (
    RingPatches,
    cut_patches,
    patch_pixels,
    source_pixels,
)
from .settings import PatchOptions, Settings

Piece = TypeVar("Piece")
Radii = tuple[float, float]


class RingEvidence(NamedTuple):
    """One technique's verdict on a ring: `log_ratio` per frame and pixel, the rest per pixel."""

    log_ratio: np.ndarray
    flux: np.ndarray
    snr: np.ndarray


@dataclass(eq=False)
class Workspace:
    sequence: ADISequence
    nproc: int = 1
    verbose: bool = False
    _parent: "Workspace | None" = None
    _changed: Radii = (0, math.inf)
    _pieces: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def for_settings(
        cls, sequence: ADISequence, settings: Settings, nproc: int | None, verbose: bool
    ) -> "Workspace":
        """Return a workspace for a map, unless that map cannot fit in memory."""
        settings.require_memory(sequence, worker_count(nproc))
        return cls(sequence, worker_count(nproc), verbose)

    def with_source(self, source: Source) -> "Workspace":
        stamps = self.sequence.psf.core
        sequence = self.sequence.with_sources([source], stamps)
        changed = (source.r - stamps.radius, source.r + stamps.radius)
        return Workspace(sequence, self.nproc, False, self, changed)

    def evidence(
        self, technique: Technique, rings: range, options: PatchOptions
    ) -> list[RingEvidence]:
        """Return the paper's first step for each ring."""
        return self._each_ring(technique, rings, options, options.side, Workspace._weigh)

    def median_frame(self, technique: Technique, rings: range) -> list[np.ndarray]:
        """Return each ring's pixels in the median of the derotated residuals."""
        return self._each_ring(technique, rings, None, 1, Workspace._median)

    def filtered(self, highpass: float) -> ADISequence:
        """Return the sequence as a band technique with this `highpass` sees it."""
        if not highpass:
            return self.sequence
        return self._once(highpass, (0, math.inf), lambda own: band_passed(own.sequence, highpass))

    def _each_ring(
        self,
        technique: Technique,
        rings: range,
        options: Any,
        crop: int,
        step: Callable[..., Piece],
    ) -> list[Piece]:
        def piece(ring: int) -> Piece:
            return self._once(
                (step, repr(technique), ring, options),
                self._reach(technique, ring, crop),
                lambda workspace: step(workspace, technique, ring, options),
            )

        if isinstance(technique, BandTechnique):
            self.filtered(technique.highpass)  # once, not in every thread
        else:
            # Here, in the calling thread, Ctrl-C reaches VIP and plugins need not be thread-safe.
            zones = {zone for ring in rings for zone in self._zones(technique, ring, crop)}
            with (
                single_blas_thread(),
                progress(technique.name, len(zones), self.verbose, "zone") as bar,
            ):
                for zone in sorted(zones):
                    self._zone_residuals(technique, zone)
                    bar.update()
        return thread_map(piece, rings, self.nproc, technique.name, self.verbose)

    def _once(self, key: Hashable, reach: Radii, compute: "Callable[[Workspace], Piece]") -> Piece:
        """Return a piece that depends only on the pixels within `reach`."""
        if self._parent and (reach[1] <= self._changed[0] or reach[0] >= self._changed[1]):
            return self._parent._once(key, reach, compute)
        if key not in self._pieces:
            self._pieces[key] = compute(self)
        return self._pieces[key]

    def _reach(self, technique: Technique, ring: int, crop: int) -> Radii:
        if isinstance(technique, BandTechnique):
            fitted = self.sequence.band(ring, technique.fit_width)
            blur = filter_reach(technique.highpass, self.sequence.fwhm)
            return fitted.inner - blur, fitted.outer + blur
        zones = self._zones(technique, ring, crop)
        return zones[0], _zone_reach(technique, zones[-1])[1]

    def _zones(self, technique: Technique, ring: int, crop: int) -> range:
        """Return the inner radii of the separately subtracted zones that a ring's patches read."""
        if not isinstance(technique, AnnularTechnique):
            return range(1)
        pixels = source_pixels(self.sequence, patch_pixels(self.sequence, ring, crop))
        first = int(pixels.inner) // technique.width * technique.width
        return range(first, math.ceil(pixels.outer), technique.width)

    def _zone_residuals(self, technique: Technique, zone: int) -> tuple[Annulus, np.ndarray]:
        return self._once(
            (repr(technique), zone),
            _zone_reach(technique, zone),
            lambda workspace: _subtract_zone(workspace.sequence, technique, zone),
        )

    def _derotated(self, technique: Technique, ring: int, crop: int, wanted: Annulus) -> np.ndarray:
        """Return the derotated residuals of a technique that is not band-wise."""
        pixels = source_pixels(self.sequence, wanted)
        values = np.zeros((len(self.sequence), len(pixels)), np.float32)
        for zone in self._zones(technique, ring, crop):
            held, residuals = self._zone_residuals(technique, zone)
            values += take_columns(residuals, held.ranks(pixels.dx, pixels.dy))
        return derotate(values, pixels, self.sequence.angles, wanted)

    def patches(self, technique: Technique, ring: int, crop: int) -> RingPatches:
        sequence = self.sequence
        if not isinstance(technique, BandTechnique):
            pixels = patch_pixels(sequence, ring, crop)
            derotated = self._derotated(technique, ring, crop, pixels)
            return cut_patches(sequence, ring, crop, pixels, derotated)
        sequence = self.filtered(technique.highpass)
        fit = fit_band(sequence, technique, ring)
        derotated = derotate(fit.residuals, fit.band, sequence.angles, fit.band)
        cut = cut_patches(sequence, ring, crop, fit.band, derotated)
        if technique.has_forward_model(ring):
            dx, dy = ring_pixels(ring).dx, ring_pixels(ring).dy
            r, theta = to_polar(dx, dy, (0, 0))
            ranks = fit.band.patches(dx, dy, crop)
            templates = forward_templates(fit, sequence.psf, ring, r, theta, ranks)
            return replace(cut, templates=templates)
        return cut

    def _weigh(self, technique: Technique, ring: int, options: PatchOptions) -> RingEvidence:
        cut = self.patches(technique, ring, options.side)
        per_frame = options.noise_scope == "frame" and options.flux == "pixel"
        noise = estimate_noise(cut.band, options.noise, per_frame)
        flux, snr = matched_filter(cut.patches, cut.templates, noise)
        if options.flux == "pixel":
            ratio = log_ratio(cut.patches, cut.templates, flux.clip(0), noise)
        else:
            sigma = float(cut.band.std())
            ratio = annulus_log_ratio(cut.patches, cut.templates, noise, sigma, options.n_switches)
        return RingEvidence(ratio, flux * self.sequence.unit, snr)

    def _median(self, technique: Technique, ring: int, _: None) -> np.ndarray:
        sequence, wanted = self.sequence, ring_pixels(ring)
        if isinstance(technique, BandTechnique):
            fit = fit_band(self.filtered(technique.highpass), technique, ring)
            derotated = derotate(fit.residuals, fit.band, sequence.angles, wanted)
        else:
            derotated = self._derotated(technique, ring, 1, wanted)
        return np.median(derotated, axis=0).astype(float) * sequence.unit


def _zone_reach(technique: Technique, zone: int) -> Radii:
    annular = isinstance(technique, AnnularTechnique)
    return zone, technique.fit_limit(zone) if annular else math.inf  # type: ignore[attr-defined]


def _subtract_zone(
    sequence: ADISequence, technique: Technique, zone: int
) -> tuple[Annulus, np.ndarray]:
    half = int(min(half_size(sequence.shape), _zone_reach(technique, zone)[1]))
    cube = central_square(sequence.cube, half).astype(float) / sequence.unit
    angles = sequence.angles - sequence.angles[0]
    if isinstance(technique, AnnularTechnique):
        pixels = sequence.pixels(zone, zone + technique.width)
        residuals = technique.subtract_annulus(cube, angles, sequence.fwhm, zone)
    else:
        pixels = sequence.pixels(0, math.inf)
        residuals = np.asarray(technique.subtract(cube, angles, sequence.fwhm))
        if residuals.shape != cube.shape:
            raise ValueError(
                f"technique {technique.name!r} returned shape {residuals.shape}; it must return "
                f"a residual cube of the shape it was given, {cube.shape}"
            )
    values = pixels.take(residuals).astype(np.float32)
    if not np.isfinite(values).all():
        raise ValueError(f"technique {technique.name!r} returned NaN or infinite residuals")
    return pixels, values
