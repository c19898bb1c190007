"""The options of a map, validated against a sequence."""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar

from ..core import checks, memory
from ..core.geometry import ring_mask
from ..data.rings import searched_rings
from ..data.sequence import Sequence
from .forward.band import BLOCK_FRAMES
from .regime.chain import COLLAPSES
from .regime.noise import LAWS, LOCAL_SCOPES
from .techniques.base import Technique
from .techniques.registry import Techniques, as_techniques

DEFAULT_TECHNIQUES = ("nmf", "llsg", "klip-fm")
ESTIMATORS = ("forward", "backward", "forward-backward", "smoother")


@dataclass(frozen=True)
class ChainOptions:
    """The options of the paper's second step, from likelihoods to a map."""

    estimator: str = "forward-backward"
    n_switches: float = 1
    collapse: str = "mean"

    def __post_init__(self) -> None:
        checks.choice("estimator", self.estimator, ESTIMATORS)
        checks.choice("collapse", self.collapse, COLLAPSES)
        checks.positive("n_switches", self.n_switches)

    def require_probabilities(self, n_frames: int, rings: range) -> None:
        """Refuse an `n_switches` for which a transition probability would reach 1."""
        fewest_steps = n_frames * int(ring_mask((2 * rings.start + 1,) * 2, rings[:1]).sum())
        why = " for these frames and rings"
        checks.number(
            "n_switches", self.n_switches, 1.001 / max(n_frames, 2), fewest_steps / 2, why
        )


@dataclass(frozen=True)
class PatchOptions:
    """The options of the paper's first step, from residuals to likelihoods."""

    crop: int | None = None
    noise: str = "auto"
    flux: str = "pixel"
    noise_scope: str = "frame"
    n_switches: float = ChainOptions.n_switches

    CHOICES: ClassVar = {
        "noise": LAWS,
        "flux": ("pixel", "annulus"),
        "noise_scope": ("frame", "sequence", *LOCAL_SCOPES),
    }

    def __post_init__(self) -> None:
        for name, allowed in self.CHOICES.items():
            checks.choice(name, getattr(self, name), allowed)
        checks.positive("n_switches", self.n_switches)

    def adapted(self, fwhm: float) -> "PatchOptions":
        crop = max(3, 2 * int(fwhm / 2) + 1) if self.crop is None else self.crop
        crop = checks.integer("crop", crop, 1, 2 * round(fwhm) + 1, " (two FWHM)")
        if crop % 2 == 0:
            raise ValueError(f"crop={crop} must be odd, from 1 to {2 * round(fwhm) + 1}")
        return replace(self, crop=crop)

    @property
    def side(self) -> int:
        assert self.crop is not None, "call adapted() first"
        return self.crop


#: The keywords of `rsm` that shape its map, the rings aside.
MAP_OPTIONS = tuple(dict.fromkeys(["techniques", *asdict(PatchOptions()), *asdict(ChainOptions())]))


@dataclass(frozen=True)
class Settings:
    """Everything that defines a map of one sequence, with no default left open."""

    techniques: tuple[Technique, ...]
    rings: range
    patch: PatchOptions
    chain: ChainOptions

    @classmethod
    def resolve(
        cls,
        sequence: Sequence,
        techniques: Techniques | None = None,
        min_r: int | None = None,
        max_r: int | None = None,
        **options: Any,
    ) -> "Settings":
        """Fill in and check the `options`, which are fields of the patch's and the chain's."""
        chosen = as_techniques(DEFAULT_TECHNIQUES if techniques is None else techniques)
        if techniques is None:
            chosen = [item for item in chosen if not _shortcoming(item, sequence)]
        patch = PatchOptions(**_among(PatchOptions, options)).adapted(sequence.fwhm)
        chain = ChainOptions(**_among(ChainOptions, options))
        rings = searched_rings(sequence, min_r, max_r)
        chain.require_probabilities(len(sequence) * len(chosen), rings)
        adapted = tuple(adapted_to(item, sequence) for item in chosen)
        return cls(adapted, rings, patch, chain)

    def as_keywords(self) -> dict[str, Any]:
        """Return the arguments of `rsm` that give these settings."""
        limits = {"min_r": self.rings[0], "max_r": self.rings[-1]}
        options = asdict(self.patch) | asdict(self.chain)
        return {"techniques": list(self.techniques), **limits, **options}

    def peak_bytes(self, sequence: Sequence, nproc: int) -> float:
        """Estimate the memory that the map needs beside the sequence."""
        n_frames = len(sequence) * len(sequence.scales)
        whole_frames = [
            item
            for item in self.techniques
            if item._subtraction.holds_cubes or not sequence.adi_alone
        ]
        cubes = sequence.nbytes * (len(whole_frames) + 16 if whole_frames else 0)
        ratios = 4 * n_frames * math.pi * self.rings.stop**2 * len(self.techniques)
        ring = 2 * math.pi * self.rings.stop
        band = ring * sequence.fwhm
        modes = max(getattr(item, "ncomp", None) or 1 for item in self.techniques)
        per_ring = n_frames * (12 * ring * self.patch.side**2 + 64 * band)
        per_ring += 8 * min(n_frames, BLOCK_FRAMES) * modes * band
        return cubes + ratios + min(nproc, len(self.rings)) * per_ring

    def require_memory(self, sequence: Sequence, nproc: int) -> None:
        memory.require(
            self.peak_bytes(sequence, nproc),
            f"This map of a cube of shape {sequence.cube_shape}",
            'lower max_r, crop or nproc, use fewer techniques ("klip-fm" alone is the leanest), '
            "or crop or bin the frames",
        )


def adapted_to(technique: Technique, sequence: Sequence) -> Technique:
    """Fill in a technique's defaults, unless it cannot tell a source from a speckle here."""
    if problem := _shortcoming(technique, sequence):
        if not sequence.rotates:
            raise ValueError(
                f"technique {technique.name!r} {problem}, and cube has too few frames or no "
                "rotation; use 'klip-fm', 'loci-fm', 'space-time', 'pca' or 'annular-pca'"
            )
        checks.warn(f"technique {technique.name!r} {problem}, and works on the rotation alone")
    return technique.adapted(technique._library_size(sequence), sequence.fwhm)


def _shortcoming(technique: Technique, sequence: Sequence) -> str | None:
    if sequence.n_references and not technique._with_references:
        return "does not use cube_ref"
    helped = sequence.n_references or technique._with_wavelengths
    return None if sequence.rotates or helped else "takes one channel at a time"


def _among(group: type, options: dict[str, Any]) -> dict[str, Any]:
    return {item.name: options[item.name] for item in fields(group) if item.name in options}
