"""What any technique says of one sequence, ring by ring."""

from collections.abc import Callable, Hashable
from typing import Self

import numpy as np

from ..core.geometry import ring_pixels
from ..core.parallel import thread_map, worker_count
from ..data.night.spectra import Template
from ..data.sequence import Sequence
from .regime.likelihood import annulus_log_ratio, log_ratio, matched_filter
from .regime.noise import LOCAL_SCOPES, estimate_noise, local_noise
from .settings import PatchOptions, Settings
from .subtraction.base import RingEvidence, Subtraction
from .subtraction.patches import RingPatches, seen_only, seen_share
from .subtraction.store import Piece, Store
from .techniques.base import Technique


class Workspace(Store):
    @classmethod
    def for_settings(
        cls, sequence: Sequence, settings: Settings, nproc: int | None, verbose: bool
    ) -> Self:
        """Return a workspace for a map, unless that map cannot fit in memory."""
        settings.require_memory(sequence, worker_count(nproc))
        return cls(sequence, worker_count(nproc), verbose)

    @classmethod
    def for_templates(
        cls,
        sequence: Sequence,
        templates: list[Template],
        settings: Settings,
        nproc: int | None,
        verbose: bool,
    ) -> list[Self]:
        sequences = (sequence.with_spectrum(template.counts) for template in templates)
        return [cls.for_settings(each, settings, nproc, verbose) for each in sequences]

    def patches(self, technique: Technique, ring: int, crop: int) -> RingPatches:
        return self._run(technique).patches(ring, crop)

    def evidence(
        self, technique: Technique, rings: range, options: PatchOptions
    ) -> list[RingEvidence]:
        """Return the paper's first step for each ring."""
        return self._each_ring(technique, rings, options, options.side, Workspace._weigh)

    def median_frame(self, technique: Technique, rings: range) -> list[np.ndarray]:
        """Return each ring's pixels in the median of the derotated residuals."""
        return self._each_ring(technique, rings, None, 1, Workspace._median)

    def _run(self, technique: Technique) -> Subtraction:
        kind = (
            technique._joint_subtraction if not self.sequence.adi_alone else technique._subtraction
        )
        return kind(technique, self)

    def _each_ring(
        self,
        technique: Technique,
        rings: range,
        options: Hashable,
        crop: int,
        step: Callable[..., Piece],
    ) -> list[Piece]:
        subtraction = self._run(technique)

        def piece(ring: int) -> Piece:
            return self.once(
                (step, repr(technique), ring, options),
                subtraction.reach(ring, crop),
                lambda workspace: step(workspace, technique, ring, options),
            )

        subtraction.prepare(rings, crop)
        return thread_map(piece, rings, self.nproc, technique.name, self.verbose)

    def _weigh(self, technique: Technique, ring: int, options: PatchOptions) -> RingEvidence:
        if (exact := self._run(technique).exact_evidence(ring)) is not None:
            return exact
        cut = self.patches(technique, ring, options.side)
        per_frame = options.noise_scope in ("frame", "frame-masked") and options.flux == "pixel"
        noise = estimate_noise(cut.band, options.noise, per_frame)
        if options.noise_scope in LOCAL_SCOPES and options.flux == "pixel":
            band, centres = self.sequence.band(ring), ring_pixels(ring)
            distances = np.hypot(band.dx[:, None] - centres.dx, band.dy[:, None] - centres.dy)
            noise = local_noise(
                noise, cut.band, distances / self.sequence.fwhm, options.noise_scope
            )
        flux, snr = matched_filter(cut.patches, cut.templates, noise)
        observed = self.sequence.observed(ring)
        flux, snr = flux * observed, snr * observed
        if options.flux == "pixel":
            ratio = log_ratio(cut.patches, cut.templates, flux.clip(0), noise)
        else:
            sigma = float(np.ma.filled(cut.band.std(), 0))
            ratio = annulus_log_ratio(cut.patches, cut.templates, noise, sigma, options.n_switches)
        return RingEvidence(ratio, flux * self.sequence.unit, snr)

    def _median(self, technique: Technique, ring: int, _: None) -> np.ndarray:
        sequence = self.sequence
        residuals = self._run(technique).residuals(ring) / sequence.gains[:, None]
        median = np.ma.median(seen_only(residuals, seen_share(sequence, ring_pixels(ring))), axis=0)
        return np.ma.filled(median, 0) * sequence.observed(ring) * sequence.unit
