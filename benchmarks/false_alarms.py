"""The false-alarm probability of auto_rsm's best candidate in planet-free sequences."""

import numpy as np
from astropy.table import QTable
from common import parser, planet_free, show
from loky import ProcessPoolExecutor

import vip_rsm

INSTRUMENTS = ("naco", "sphere", "lmircam")
LEVELS = (0.01, 0.05, 0.2, 0.5)


def best(cube, angles, psf, fwhm) -> tuple[float, float]:
    candidate = vip_rsm.auto_rsm(cube, angles, psf, fwhm, False, nproc=1).candidates(0)[0]
    return candidate["false_alarm_probability"], candidate["r"]


def simulated(seed: int) -> tuple[float, float]:
    data = vip_rsm.datasets.simulate(INSTRUMENTS[seed % 3], size=61, n_frames=36, seed=seed)
    return best(*data.inputs)


def real(case: tuple[int, slice]) -> tuple[float, float]:
    (sign, frames), data = case, planet_free("betapic")
    return best(data.cube[frames], sign * data.angle_list[frames], data.psf, data.fwhm)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--sequences", type=int, default=102)
    arguments = options.parse_args()
    parts = {"all": slice(None), "first half": slice(30), "second half": slice(30, None)}
    cases = [(sign, part) for part in parts for sign in (1, -1)]
    with ProcessPoolExecutor(arguments.nproc) as pool:
        chances, radii = np.transpose(list(pool.map(simulated, range(arguments.sequences))))
        on_sky = list(pool.map(real, [(sign, parts[part]) for sign, part in cases]))

    rows = [
        (p, np.sum(chances < p), p * len(chances), np.sqrt(len(chances) * p * (1 - p)))
        for p in LEVELS
    ]
    names = ("false-alarm probability under", "sequences", "expected", "binomial error")
    show(f"{len(chances)} simulated sequences", QTable(rows=rows, names=names))
    counts, edges = np.histogram(radii, 4, (5, 28))
    show("Radius of the best candidate", QTable({"from": edges[:-1], "sequences": counts}))
    rows = [(part, sign, *found) for (sign, part), found in zip(cases, on_sky, strict=True)]
    show(
        "Planet-free β Pic", QTable(rows=rows, names=("frames", "sign", "lowest probability", "r"))
    )
