"""How often the best candidate of auto_rsm is under a false-alarm probability, without a source."""

import numpy as np
from common import parser, planet_free, show_false_alarms
from loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

import vip_rsm

INSTRUMENTS = ("naco", "sphere", "lmircam")
SEEDS = range(40000, 49000)  # the calibration was set on others


def best(cube, angles, psf, fwhm) -> float:
    # The calibrated map of auto_rsm, without the fluxes and the RSM map that take longest.
    return -np.expm1(1 - 1 / vip_rsm.Detector("auto")(cube, angles + 100, psf, fwhm).max())


def simulated(seed: int) -> tuple[float, int, float]:
    rng = np.random.default_rng(seed)
    n_frames, rotation = round(8 * 25 ** rng.random()), rng.uniform(10, 120)
    options = {"size": rng.integers(45, 72), "n_frames": n_frames, "rotation": rotation}
    with threadpool_limits(1):
        data = vip_rsm.datasets.simulate(INSTRUMENTS[seed % 3], seed=seed, **options)
        return best(*data.inputs), n_frames, rotation


def real(data: vip_rsm.datasets.Example, seed: int) -> float:
    """Take a run of frames, and turn them backwards at another speed, so that the disk smears."""
    rng = np.random.default_rng(seed)
    count = rng.integers(12, len(data.cube) + 1)
    first = rng.integers(len(data.cube) - count + 1)
    angles = data.angle_list[first : first + count]
    angles = -rng.uniform(10, 120) * (angles - angles[0]) / np.ptp(angles)
    return best(data.cube[first : first + count], angles, data.psf, data.fwhm)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--sequences", type=int, default=2000)
    arguments = options.parse_args()
    data = planet_free("betapic")
    with ProcessPoolExecutor(arguments.nproc) as pool:
        show_false_alarms(
            "Parts of β Pic", np.array(list(pool.map(real, [data] * 100, range(100))))
        )
        found = pool.map(simulated, SEEDS[: arguments.sequences], chunksize=20)
        chances, n_frames, rotations = np.transpose(list(found))
    show_false_alarms("Simulated", chances)
    for index, name in enumerate(INSTRUMENTS):
        show_false_alarms(name, chances[index::3])
    show_false_alarms("Under 20 frames", chances[n_frames < 20])
    show_false_alarms("Over 80 frames", chances[n_frames > 80])
    show_false_alarms("Under 30 degrees", chances[rotations < 30])
