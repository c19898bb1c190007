"""The limits that auto_rsm gives without injections, against those from real injections."""

from astropy.table import QTable
from common import parser, planet_free, show
from loky import ProcessPoolExecutor

import vip_rsm

RADII = (12, 20, 30)
CASES = ({"sigma": 5, "completeness": 0.5}, {"false_alarm_probability": 0.01, "completeness": 0.9})


def ratios(name: str, options: dict) -> tuple:
    data = planet_free(name)
    # Reversed, so that the disk of β Pic is not counted among the sources that are recovered.
    night = vip_rsm.Observation(data.cube[:, 8:-8, 8:-8], -data.angle_list, data.psf, data.fwhm)
    quiet = {"radii": RADII, "verbose": False, "nproc": 1}
    stated = vip_rsm.auto_rsm(night, verbose=False, nproc=1).limits(radii=RADII, **options)
    injected = vip_rsm.contrast_curve(night, detector="auto", azimuths=30, **options, **quiet)
    errors = injected["flux_err"] / stated["flux"]
    return name, stated.meta["detector"], *(injected["flux"] / stated["flux"]), errors.mean()


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    cases = [(name, options) for name in ("betapic", "naco") for options in CASES]
    with ProcessPoolExecutor(arguments.nproc) as pool:
        rows = list(pool.map(ratios, *zip(*cases, strict=True)))
    names = ("data", "threshold", *(f"at {radius} px" for radius in RADII), "error")
    show("Flux from injections over the stated flux", QTable(rows=rows, names=names))
