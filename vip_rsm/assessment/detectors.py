"""Anything that turns a sequence into a map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.docstrings import documented
from ..core.parallel import worker_count
from ..data.cleaning.preparation import sequence_of
from ..data.night.observation import Frames
from ..data.rings import searched_rings
from ..data.searched_area import SearchedArea
from ..data.sequence import Sequence
from ..inference.field import Field, Known, SearchOptions
from ..inference.fit import Fit
from ..inference.maps import Maps
from ..inference.probes import Probed
from ..inference.psf_fit import PSFFit
from ..noise.false_alarms import FalseAlarms
from ..paper.likelihoods import rsm_map
from ..paper.matched_filter import matched_maps
from ..paper.settings import MAP_OPTIONS, Settings
from ..paper.snr import technique_snr
from ..paper.techniques.registry import as_technique
from ..paper.workspace import Workspace
from .checkpoint import describe

_OPTIONS = {
    "rsm": MAP_OPTIONS,
    "snr": ("technique",),
    "fmmf": ("technique", "crop"),
    "auto": ("n_nulls", "fit_psf"),
}
_DEFAULT_TECHNIQUE = {"snr": "annular-pca", "fmmf": "klip-fm"}
PROBABILITY_FLOOR = 0.005  # the paper's lowest threshold


class Prepared(NamedTuple):
    """A detector fitted to one sequence: its map, its identity, and its lowest threshold.

    `linear` draws a map that rises with a source's flux, if there is one; where that is a score
    of unit variance, `false_alarms` gives its false alarms.
    """

    draw: Callable[[Workspace], np.ndarray]
    identity: str
    floor: float = 0.0
    linear: Callable[[Workspace], np.ndarray] | None = None
    false_alarms: FalseAlarms | None = None


@documented
@dataclass(frozen=True, init=False)
class Detector:
    """A built-in detector with options. Calling it on ``(cube, angle_list, psf, fwhm)`` maps them.

    Parameters
    ----------
    name : {"rsm", "snr", "fmmf", "auto"}
        The RSM map; VIP's S/N map of a technique's median frame; the matched filter's S/N; or
        the map of `auto_rsm`, calibrated once on the sequence without injections.
    **options
        Those of `rsm`, `fmmf` or `auto_rsm`, but not the radii, which campaigns set for all
        detectors alike. "snr" takes a `technique`, by default "annular-pca".

    Examples
    --------
    >>> from vip_rsm import Detector
    >>> Detector("snr", technique="klip")
    Detector(name='snr', options={'technique': 'klip'})
    """

    name: str
    options: dict[str, Any]

    def __init__(self, name: str, **options: Any) -> None:
        object.__setattr__(self, "name", checks.choice("detector", name, _OPTIONS))
        object.__setattr__(self, "options", options)
        for option in options:
            checks.choice(f"detector {name!r}: option", option, _OPTIONS[name])

    def __call__(
        self,
        cube: Frames,
        angle_list: ArrayLike | None = None,
        psf: ArrayLike | None = None,
        fwhm: float | None = None,
    ) -> np.ndarray:
        sequence = sequence_of(cube, angle_list, psf, fwhm)
        area = SearchedArea(sequence, rings := searched_rings(sequence, None, None))
        if self.name == "auto" and not self.options:  # its one map needs no probes
            fit = Fit.of([Field.of(sequence, rings)])
            law = fit.residuals[0].false_alarms
            return area.probability(law.calibrated(_score_image(fit, sequence.shape)))
        image = self.prepare(sequence, None, None).draw(Workspace(sequence, worker_count(None)))
        return (area.probability if self.name in ("rsm", "auto") else area.smooth)(image)

    def prepare(self, sequence: Sequence, min_r: int | None, max_r: int | None) -> Prepared:
        """Bind the detector to a sequence, for a campaign.

        :meta private:
        """
        options = dict(self.options)
        if self.name == "auto":
            return _search(
                sequence, searched_rings(sequence, min_r, max_r), SearchOptions(**options)
            )
        if self.name != "rsm":
            options["techniques"] = as_technique(
                options.pop("technique", _DEFAULT_TECHNIQUE[self.name])
            )
        settings = Settings.resolve(sequence, min_r=min_r, max_r=max_r, **options)
        settings.require_memory(sequence, 1)
        keywords = settings.as_keywords() | {"techniques": list(map(str, settings.techniques))}
        floor = PROBABILITY_FLOOR if self.name == "rsm" else 0.0
        draw = partial(_draw, self.name, settings)
        return Prepared(draw, f"{self.name} {keywords}", floor, None if floor else draw)


DetectorLike: TypeAlias = str | Detector | Callable[..., np.ndarray]


def prepare(detector: DetectorLike, sequence: Sequence, *options: Any) -> Prepared:
    """Fit a name, a `Detector` or a caller's function to a sequence, as `Detector.prepare` does."""
    if not callable(detector):
        detector = Detector(detector)
    if isinstance(detector, Detector):
        return detector.prepare(sequence, *options)
    return Prepared(partial(_call, detector), describe(detector), linear=partial(_call, detector))


def label_of(detector: DetectorLike) -> str:
    if isinstance(detector, str | Detector):
        return getattr(detector, "name", str(detector))
    return getattr(detector, "__name__", type(detector).__name__)


def _search(sequence: Sequence, rings: range, options: SearchOptions) -> Prepared:
    fit = Fit.of([Field.of(sequence, rings, options=options)])
    law = fit.residuals[0].false_alarms
    known = Known(fit.residuals[0].calibrations[0].profile, law)
    score = partial(_whitened, rings, options, known, fit.residuals[0].field.psf, fit.probed())
    identity = f"auto {options.n_nulls}" + " exact psf" * (not options.fit_psf)
    return Prepared(partial(_calibrated, score, law), identity, 0, score, law)


def _whitened(
    rings: range,
    options: SearchOptions,
    known: Known,
    psf: PSFFit | None,
    probed: Probed,
    workspace: Workspace,
) -> np.ndarray:
    """Search a sequence with an injection, with the calibration and the PSF of that without it."""
    field = Field.of(workspace.sequence, rings, options=options).with_psf(psf)
    fit = Fit.of([field._replace(known=known, fit_psf=False)], probed)
    return _score_image(fit, workspace.sequence.shape)


def _score_image(fit: Fit, shape: tuple[int, int]) -> np.ndarray:
    field = fit.residuals[0].field
    return field.pixels.image(Maps(fit).score * field.searched, shape)


def _calibrated(
    score: Callable[[Workspace], np.ndarray], false_alarms: FalseAlarms, workspace: Workspace
) -> np.ndarray:
    return false_alarms.calibrated(score(workspace))


def _draw(name: str, settings: Settings, workspace: Workspace) -> np.ndarray:
    if name == "rsm":
        return rsm_map(workspace, settings)
    if name == "snr":
        return technique_snr(workspace, settings.techniques[0], settings.rings)
    return matched_maps(workspace, settings.techniques[0], settings)[1]


def _call(detector: Callable, workspace: Workspace) -> np.ndarray:
    image = detector(*workspace.sequence.as_given())
    if not isinstance(image, np.ndarray) or image.shape != workspace.sequence.shape:
        raise ValueError(
            f"detector {label_of(detector)!r} returned {getattr(image, 'shape', type(image))}; it "
            f"must return one map of shape {workspace.sequence.shape}"
        )
    return np.nan_to_num(checks.floats("the detector's map", image))
