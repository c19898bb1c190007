"""Which ranks faint sources best on real frames: the chain or the matched filter, and which noise.

Each map's threshold is the median of its highest peaks in source-free realisations, so all have
the same false alarms: one frame in two. All are scored on the same injections.
"""

import numpy as np
from astropy.table import QTable
from common import parser, planet_free, show
from loky import ProcessPoolExecutor

import vip_rsm
from vip_rsm.assessment.scoring import score_map
from vip_rsm.core.geometry import ring_pixels, to_pixel
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.model.source import Source
from vip_rsm.noise.profile import clipped_rms
from vip_rsm.paper.likelihoods import rsm_map
from vip_rsm.paper.matched_filter import matched_maps
from vip_rsm.paper.settings import Settings
from vip_rsm.paper.workspace import Workspace

RINGS = range(16, 25)
SPEEDS = np.geomspace(0.7, 1.4, 8)
SCORES = (2.5, 3.5, 4.5, 5.5, 7)
CHAINS = {
    "space-time": {"techniques": "space-time", "estimator": "smoother"},
    **{
        f"klip, {name}={value}": {
            "techniques": "klip:highpass=0.5",
            "estimator": "smoother",
            name: value,
        }
        for name, values in {
            "noise": ("auto", "huber", "mixed"),
            "noise_scope": ("sequence", "frame-masked", "sector", "temporal"),
        }.items()
        for value in values
    },
}


def maps(workspace: Workspace) -> dict[str, np.ndarray]:
    def settings(**options) -> Settings:
        return Settings.resolve(workspace.sequence, min_r=RINGS[0], max_r=RINGS[-1], **options)

    plain = settings(techniques="space-time", crop=1)
    snr = matched_maps(workspace, plain.techniques[0], plain)[1]
    found = {"space-time, matched filter": snr / clipped_rms(snr[snr != 0])}
    return found | {name: rsm_map(workspace, settings(**each)) for name, each in CHAINS.items()}


def realisation(sequence, noise: float, number: int) -> dict[str, np.ndarray]:
    """Return, for each map, its highest false peak and then its peak at each injection."""
    empty = Workspace(sequence.scrambled(SPEEDS[number]))
    peaks = {name: [image.max()] for name, image in maps(empty).items()}
    for step, score in enumerate(np.repeat(SCORES, 2)):
        source = Source(20.5, 137.5 * (10 * number + step), score * noise)
        place = to_pixel(source.r, source.theta, sequence.shape)
        for name, image in maps(empty.with_source(source)).items():
            peaks[name].append(score_map(image, *place, sequence.fwhm).peak)
    return {name: np.array(values) for name, values in peaks.items()}


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    data = planet_free("betapic")
    sequence = sequence_of(*data.inputs).cropped(35)
    search = vip_rsm.auto_rsm(*data.inputs, False)
    noise = np.median(search.noise[ring_pixels(20).index(search.noise.shape)])
    with ProcessPoolExecutor(arguments.nproc) as pool:
        count = len(SPEEDS)
        found = list(pool.map(realisation, [sequence] * count, [noise] * count, range(count)))
    rows = []
    for name in found[0]:
        peaks = np.array([each[name] for each in found])
        recovered = peaks[:, 1:] > np.median(peaks[:, 0])
        rows.append((name, recovered.sum(), *recovered.reshape(count, -1, 2).sum(axis=(0, 2))))
    names = ("map", f"of {recovered.size}", *(f"{score} sigma" for score in SCORES))
    show("Injections recovered at equal false alarms", QTable(rows=rows, names=names))
