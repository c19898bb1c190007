"""The flux recovered half the time by auto_rsm, VIP's S/N map and the matched filter.

The injections are at fixed azimuths in the sequence itself. Tuning sees only its own random
injections into scrambled copies.
"""

import itertools

import numpy as np
from astropy.table import QTable, vstack
from common import CHECKPOINTS, SEQUENCES, parser, planet_free, save, show

import vip_rsm
from vip_rsm import AnnularPCA, Detector

DETECTORS = {
    "auto_rsm": Detector("auto"),
    "auto_rsm, untuned": Detector("auto", budget=0),
    "S/N map": Detector("snr", technique=AnnularPCA(10, 0.5)),
    "KLIP-FM matched filter": Detector("fmmf"),
}
SNR_GRID = [AnnularPCA(n, delta) for n, delta in itertools.product((5, 10, 20, 30), (0.2, 0.5))]


def best_snr(data, baseline: QTable, options: dict) -> list[AnnularPCA]:
    """Return, per radius, the settings whose injections stand highest over the false positives."""
    trials = vip_rsm.compare(
        *data.inputs,
        detectors={str(n): Detector("snr", technique=item) for n, item in enumerate(SNR_GRID)},
        radii=baseline["radius"],
        fluxes=[[flux] for flux in baseline["flux"]],
        **options | {"azimuths": np.arange(20, 360, 60)},
    ).trials
    margins = np.asarray(trials["peak"] / trials["first_false_positive"])
    margins = margins.reshape(len(SNR_GRID), len(baseline), -1).mean(axis=2)
    return [SNR_GRID[best] for best in margins.argmax(axis=0)]


def measure(name: str, reverse: bool, nproc: int | None) -> None:
    data = planet_free(name)
    title = data.name + (", reversed angles" if reverse else "")
    radii = np.round(np.array([2, 4, 8]) * data.fwhm, 1)
    tag = name + ("_reversed" if reverse else "")

    def options(part: str) -> dict:
        return {
            "azimuths": 40 if name == "betapic" else 20,
            "reverse_angles": reverse,
            "nproc": nproc,
            "checkpoint": CHECKPOINTS / f"depth-{tag}-{part}",
        }

    curves = {}
    for number, (label, detector) in enumerate(DETECTORS.items()):
        curves[label] = vip_rsm.contrast_curve(
            *data.inputs, detector=detector, radii=radii, **options(str(number))
        )
        show(f"{title}: {label}", curves[label])
    if name == "betapic":
        rows = []
        for row, technique in enumerate(best_snr(data, curves["S/N map"], options("grid"))):
            print(f"best S/N settings at {radii[row]} px: {technique}")
            detector = Detector("snr", technique=technique)
            rows.append(
                curves["S/N map"][row : row + 1]
                if detector == DETECTORS["S/N map"]
                else vip_rsm.contrast_curve(
                    *data.inputs, detector=detector, radii=radii[row], **options(f"best{row}")
                )
            )
        curves["S/N map, best settings"] = vstack(rows, metadata_conflicts="silent")

    ours, summary = curves["auto_rsm"], []
    for label, curve in curves.items():
        curve.meta["detector"] = label
        gain = curve["flux"] / ours["flux"]
        error = gain * np.hypot(curve["flux_err"] / curve["flux"], ours["flux_err"] / ours["flux"])
        columns = (radii, curve["flux"], curve["flux_err"], gain, error * (curve is not ours))
        summary += [(label, *row) for row in zip(*columns, strict=True)]
    show(
        title, QTable(rows=summary, names=("map", "radius", "flux", "flux_err", "gain", "gain_err"))
    )
    if name == "betapic":
        save(ours.plot(*list(curves.values())[1:]), f"depth_{tag}", title)


if __name__ == "__main__":
    arguments_parser = parser(__doc__)
    arguments_parser.add_argument("--sequences", nargs="+", default=SEQUENCES, choices=SEQUENCES)
    arguments = arguments_parser.parse_args()
    for sequence in arguments.sequences:
        for reverse in (False, True) if sequence == "betapic" else (False,):
            measure(sequence, reverse, arguments.nproc)
