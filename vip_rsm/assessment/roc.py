"""ROC curves of one detector, of several side by side, and of combinations of techniques."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from astropy.table import QTable, vstack
from numpy.typing import ArrayLike

from ..core.docstrings import documented
from ..core.tables import as_text, rounded_for_display
from ..data.night.observation import Frames
from ..paper.techniques.registry import TechniqueLike, as_techniques
from .campaign import Campaign, CampaignOptions, night_of
from .detectors import Detector, DetectorLike, label_of
from .scoring import operating_points, summary_figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FLUX_MULTIPLES = np.linspace(0.6, 1.5, 5)  # the paper's five fluxes span a factor of 2.5
Detectors = DetectorLike | Collection[DetectorLike] | Mapping[str, DetectorLike]
PAPER_COMBINATIONS = tuple(
    tuple(names.split())
    for names in (
        "klip klip-fm",
        "loci loci-fm",
        "klip nmf llsg",
        "klip nmf llsg loci",
        "klip nmf llsg loci-fm",
        "klip nmf llsg klip-fm",
        "klip nmf llsg klip-fm loci-fm",
        "klip llsg klip-fm loci-fm",
        "nmf llsg loci",
        "nmf llsg loci-fm",
        "nmf llsg klip-fm",
        "nmf llsg klip-fm loci-fm",
        "klip-fm loci-fm",
        "klip klip-fm loci-fm",
        "loci klip-fm loci-fm",
        "klip loci klip-fm loci-fm",
    )
)


@dataclass(frozen=True, eq=False)
class ROC:
    """Detectors scored on the same injections.

    Attributes
    ----------
    summary : QTable
        Per ``radius``, the detectors by ``rank``, with the paper's two figures:
        ``tpr_at_no_fp``, the best true-positive rate with no false positive in any frame, and
        ``fp_at_full_tpr``, the false positives per frame when every source is found. Where
        ``full_tpr_reached`` is False, the latter is at the lowest threshold instead (0.005 for
        RSM, otherwise 0). ``recovered`` is the share above their own frame's first false positive.
    curves : QTable
        ``tpr`` and ``false_positives`` per frame, at every ``threshold``.
    trials : QTable
        Each injection's ``peak`` and ``first_false_positive``.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> quick = {"radii": [12], "azimuths": 2, "verbose": False}
    >>> roc = vip_rsm.roc_curve(data.observation, detector="snr", fluxes=[900], **quick)
    >>> len(roc.trials)
    2
    """

    summary: QTable
    curves: QTable = field(repr=False)
    trials: QTable = field(repr=False)

    def __str__(self) -> str:
        return as_text(self.summary)

    @documented
    def plot(self, best: int = 6) -> "Figure":
        """Draw the curves, with a panel for each radius.

        Parameters
        ----------
        best : int
            How many of the best detectors to show.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..output.curve_plots import plot_roc

        return plot_roc(self.summary, self.curves, best)


@documented
def roc_curve(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    detector: DetectorLike = "rsm",
    radii: ArrayLike | None = None,
    fluxes: ArrayLike | None = None,
    **campaign: Unpack[CampaignOptions],
) -> ROC:
    """Inject one companion at a time, and count true and false positives at every threshold.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm, detector, radii, fluxes}
    **campaign
        The other parameters, below.

    Returns
    -------
    ROC
        With the tables ``summary``, ``curves`` and ``trials``, and ``plot()``.

    Other Parameters
    ----------------
    {campaign}

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> quick = {"radii": [12], "azimuths": 2, "verbose": False}
    >>> roc = vip_rsm.roc_curve(data.observation, detector="fmmf", fluxes=[9000], **quick)
    >>> float(roc.summary["tpr_at_no_fp"][0])
    1.0
    """
    detectors = {label_of(detector): detector}
    return compare(
        cube, angle_list, psf, fwhm, detectors=detectors, radii=radii, fluxes=fluxes, **campaign
    )


@documented
def select_techniques(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    combinations: Iterable[Iterable[TechniqueLike]] = PAPER_COMBINATIONS,
    options: Mapping[str, Any] | None = None,
    radii: ArrayLike | None = None,
    fluxes: ArrayLike | None = None,
    **campaign: Unpack[CampaignOptions],
) -> ROC:
    """Rank combinations of techniques for the RSM map, on the same injected companions.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm}
    combinations : list of lists of Technique or str
        By default the paper's 16. Each technique is run once for each injection.
    options : dict
        Other keywords of `rsm`, for all combinations.
    {radii, fluxes}
    **campaign
        The other parameters, below.

    Returns
    -------
    ROC
        Its ``summary`` is the paper's table.

    Other Parameters
    ----------------
    {campaign}

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> quick = {"radii": [12], "azimuths": 2, "verbose": False}
    >>> mixes = {"combinations": [["klip"], ["klip", "klip-fm"]], "fluxes": [900]}
    >>> len(vip_rsm.select_techniques(data.observation, **mixes, **quick).summary)
    2
    """
    detectors = {}
    for number, combination in enumerate(combinations, 1):
        techniques = as_techniques(combination, "combinations")
        label = f"{number}: " + " + ".join(technique.name for technique in techniques)
        detectors[label] = Detector("rsm", techniques=techniques, **(options or {}))
    return compare(
        cube, angle_list, psf, fwhm, detectors=detectors, radii=radii, fluxes=fluxes, **campaign
    )


@documented
def compare(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    detectors: Detectors = ("rsm", "snr", "fmmf"),
    radii: ArrayLike | None = None,
    fluxes: ArrayLike | None = None,
    **campaign: Unpack[CampaignOptions],
) -> ROC:
    """Score several detectors on the same injected companions.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm}
    detectors : list or dict, default ("rsm", "snr", "fmmf")
        Names, `Detector` objects, or your own functions of ``(cube, angle_list, psf, fwhm)`` that
        return a map. A dict's keys label them.
    {radii, fluxes}
    **campaign
        The other parameters, below.

    Returns
    -------
    ROC
        With the tables ``summary``, ``curves`` and ``trials``, and ``plot()``.

    Other Parameters
    ----------------
    {campaign}

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> quick = {"radii": [12], "azimuths": 2, "verbose": False}
    >>> detectors = {"S/N": "snr", "matched filter": "fmmf"}
    >>> len(vip_rsm.compare(data.observation, detectors=detectors, fluxes=[900], **quick).summary)
    2
    """
    labelled = _labelled(detectors)
    trials = Campaign(night_of(cube, angle_list, psf, fwhm, options=campaign), radii, campaign)
    flux_rows = trials.fluxes(fluxes, FLUX_MULTIPLES)
    prepared = trials.prepared(labelled)
    sources = [
        source
        for radius, row in zip(trials.radii, flux_rows, strict=True)
        for flux in row
        for source in trials.sources(radius, flux)
    ]
    with trials.scoring(prepared, {"fluxes": [row.tolist() for row in flux_rows]}) as score:
        scores = score(sources)

    summary, curves = [], []
    for radius in trials.radii:
        rows = []
        for label, detector in prepared.items():
            here = [
                s for s, source in zip(scores[label], sources, strict=True) if source.r == radius
            ]
            curve = QTable(operating_points(here), names=("threshold", "tpr", "false_positives"))
            curve.add_columns([radius, label], [0, 0], ["radius", "detector"])
            curves.append(curve)
            recovered = np.mean([each.recovered for each in here])
            rows.append((label, *summary_figures(here, detector.floor), recovered))
        rows.sort(key=lambda row: (-row[1], not row[3], row[2]))
        summary += [(radius, rank, *row) for rank, row in enumerate(rows, 1)]

    figures = ("tpr_at_no_fp", "fp_at_full_tpr", "full_tpr_reached", "recovered")
    outcomes = [
        (label, *source, each.peak, each.first_false)
        for label in prepared
        for source, each in zip(sources, scores[label], strict=True)
    ]
    return ROC(
        rounded_for_display(QTable(rows=summary, names=("radius", "rank", "detector", *figures))),
        vstack(curves),
        QTable(
            rows=outcomes,
            names=("detector", "radius", "theta", "flux", "peak", "first_false_positive"),
        ),
    )


def _labelled(detectors: Detectors) -> dict[str, DetectorLike]:
    if isinstance(detectors, Mapping):
        labelled = {str(label): detector for label, detector in detectors.items()}
    else:
        labelled = {}
        if isinstance(detectors, str) or not isinstance(detectors, Collection):
            detectors = [detectors]
        for number, detector in enumerate(detectors, 1):
            label = label_of(detector)
            labelled[f"{label}#{number}" if label in labelled else label] = detector
    if not labelled:
        raise ValueError(f"detectors={detectors!r} is empty; give at least one")
    return labelled
