"""The studies of Dahlqvist et al. (2021), sections 4 to 7, and a verdict on each of its claims."""

import numpy as np
from astropy.table import QTable
from common import CHECKPOINTS, SEQUENCES, parser, planet_free, save, show

import vip_rsm
from vip_rsm import Detector
from vip_rsm.assessment.roc import PAPER_COMBINATIONS

BETA_PIC_CONTRASTS = [np.linspace(3.3e-4, 8.2e-4, 5), np.linspace(1.3e-5, 3.3e-5, 5)]  # table 1


def forward(techniques, **options) -> Detector:
    """Sections 4 and 5 use the forward estimator."""
    return Detector("rsm", techniques=techniques, estimator="forward", **options)


SINGLE = {
    "KLIP S/N": Detector("snr", technique="klip"),
    "KLIP-FM matched filter": Detector("fmmf"),
    "KLIP RSM": forward("klip"),
    "KLIP-FM RSM": forward("klip-fm"),
    "KLIP-FM RSM, δσ": forward("klip-fm", flux="annulus"),
    "KLIP-FM RSM, crop 9": forward("klip-fm", crop=9),
    "LOCI RSM": forward("loci"),
    "LOCI-FM RSM": forward("loci-fm"),
}
MIXES = {
    f"{number}: {' + '.join(names)}": forward(names)
    for number, names in enumerate(PAPER_COMBINATIONS, 1)
}


def roc_claims(roc: vip_rsm.ROC) -> list[tuple]:
    """Judge by the paper's first figure: the true-positive rate with no false positive."""
    near, far = (
        dict(roc.summary[roc.summary["radius"] == radius]["detector", "tpr_at_no_fp"].iterrows())
        for radius in np.unique(roc.summary["radius"])
    )
    far["median mix"] = np.median([far[label] for label in MIXES])

    def better(claim, rates, first, second, expected=True):
        return claim, rates[first], rates[second], (rates[first] > rates[second]) == expected

    base = "KLIP-FM RSM"
    return [
        better("RSM beats S/N at 2 λ/D", near, base, "KLIP S/N"),
        better("RSM does not beat S/N at 8 λ/D", far, base, "KLIP S/N", False),
        better("KLIP's forward model helps at 2 λ/D", near, base, "KLIP RSM"),
        better("LOCI's forward model helps at 2 λ/D", near, "LOCI-FM RSM", "LOCI RSM"),
        better("per-pixel flux beats δσ at 2 λ/D", near, base, f"{base}, δσ"),
        better("per-pixel flux beats δσ at 8 λ/D", far, base, f"{base}, δσ"),
        better("a large crop helps at 2 λ/D", near, f"{base}, crop 9", base),
        better("a large crop does not help at 8 λ/D", far, f"{base}, crop 9", base, False),
        better("mixes help at 8 λ/D", far, "median mix", base),
    ]


def study(name: str, azimuths: int, nproc: int | None) -> None:
    data = planet_free(name)
    radii = np.round([2 * data.fwhm, 8 * data.fwhm], 1)

    def campaign(part: str, **options) -> dict:
        folder = CHECKPOINTS / f"paper-{name}-{part}-{azimuths}"
        return {
            "radii": radii,
            "azimuths": azimuths,
            "nproc": nproc,
            "checkpoint": folder,
        } | options

    fluxes = (
        np.round(np.multiply(BETA_PIC_CONTRASTS, data.star_flux)) if name == "betapic" else None
    )
    roc = vip_rsm.compare(*data.inputs, detectors=SINGLE | MIXES, fluxes=fluxes, **campaign("roc"))
    show(f"{data.name}: detectors and combinations", roc.summary)
    shown = roc.summary[np.isin(roc.summary["detector"], list(SINGLE)[:6])]
    save(vip_rsm.ROC(shown, roc.curves, roc.trials).plot(99), f"paper_roc_{name}", data.name)
    claims = roc_claims(roc)

    methods = {
        "forward": "rsm:technique=klip,estimator=forward",
        "forward-backward": "rsm:technique=klip",
    }
    errors = vip_rsm.astrometry_study(*data.inputs, methods=methods, **campaign("astrometry"))
    show(f"{data.name}: astrometry", errors)
    rms = [np.sqrt(np.mean(errors["position_rms"][errors["method"] == m] ** 2)) for m in methods]
    claims.append(("forward-backward improves astrometry (px)", rms[1], rms[0], rms[1] < rms[0]))
    if name == "sphere":  # as in the paper; NEGFC is slow, so on fewer injections
        fluxes = [np.unique(errors["flux"][errors["radius"] == r])[[0, 2, 5]] for r in radii]
        errors = vip_rsm.astrometry_study(
            *data.inputs,
            methods=methods | {"NEGFC": "negfc"},
            fluxes=fluxes,
            **campaign("negfc", azimuths=max(1, azimuths // 2)),
        )
        show(f"{data.name}: astrometry against NEGFC", errors)
        save(errors.plot(), "paper_astrometry", data.name)

    peaks = [
        vip_rsm.rsm(*data.inputs, False, techniques="klip", estimator=e).max() for e in methods
    ]
    claims.append(
        ("forward-backward lowers the brightest speckle", *peaks[::-1], peaks[1] < peaks[0])
    )

    curves = []
    for number, label in enumerate(("KLIP-FM RSM", "KLIP S/N")):
        options = campaign(f"contrast{number}", radii=np.round(np.array([2, 4, 8]) * data.fwhm, 1))
        curve = vip_rsm.contrast_curve(
            *data.inputs, detector=SINGLE[label], star_flux=data.star_flux, **options
        )
        curve.meta["detector"] = label
        show(f"{data.name}: contrast curve, {label}", curve)
        curves.append(curve)
    save(curves[0].plot(curves[1]), f"paper_contrast_{name}", data.name)
    show(f"{data.name}: claims", QTable(rows=claims, names=("claim", "this", "against", "held")))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--azimuths", type=int, default=8, help="the paper has 16")
    options.add_argument("--sequences", nargs="+", default=SEQUENCES, choices=SEQUENCES)
    arguments = options.parse_args()
    for sequence in arguments.sequences:
        study(sequence, arguments.azimuths, arguments.nproc)
