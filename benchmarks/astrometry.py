"""The forward-model fit against VIP's NEGFC simplex, on injections into planet-free β Pic."""

import numpy as np
from astropy.table import QTable
from common import CHECKPOINTS, parser, planet_free, save, show

import vip_rsm

RADII = (9.6, 19.2, 38.4)
LIMITS = (250, 40, 15)  # roughly the flux that is found half the time
MULTIPLES = (1, 3, 10, 30)


def pooled(study: QTable) -> QTable:
    """Combine the radii at each multiple of the limit."""
    multiple = study["flux"] / np.array(LIMITS)[np.searchsorted(RADII, study["radius"])]
    means = ("flux_bias", "position_coverage", "flux_coverage", "seconds")
    rows = []
    for method in dict.fromkeys(study["method"]):
        for level in MULTIPLES:
            part = study[(study["method"] == method) & (multiple == level)]
            rms = np.sqrt(np.mean(part["position_rms"] ** 2))
            rows.append(
                (method, level, rms, *(part[name].mean() for name in means), part["failed"].sum())
            )
    return QTable(rows=rows, names=("method", "x limit", "position_rms", *means, "failed"))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--no-negfc", action="store_true", help="the fit alone")
    arguments = options.parse_args()
    data = planet_free("betapic")
    for methods, azimuths in ((["forward-model"], 24), (["forward-model", "negfc"], 3)):
        if arguments.no_negfc and "negfc" in methods:
            raise SystemExit
        study = vip_rsm.astrometry_study(
            *data.inputs,
            methods=methods,
            radii=RADII,
            fluxes=np.outer(LIMITS, MULTIPLES),
            azimuths=np.linspace(7, 367, azimuths, endpoint=False),
            nproc=arguments.nproc,
            checkpoint=CHECKPOINTS / f"astrometry-{azimuths}",
        )
        show(f"{azimuths} azimuths", study)
        show(f"{azimuths} azimuths, radii pooled", pooled(study))
    save(study.plot(), "astrometry", data.name)
