"""The 5σ flux of the whitened search and of its peers, at 2, 4 and 8 λ/D.

That is five times the rms of a ring, over the map's rise per unit of really injected flux. Both
are averaged over several signs and speeds of the angles.
"""

import warnings
from functools import partial

import numpy as np
from astropy.table import QTable
from common import injected, parser, planet_free, searched, show
from loky import ProcessPoolExecutor
from scipy import ndimage
from threadpoolctl import threadpool_limits
from vip_hci.invprob import FullPACO, andromeda
from vip_hci.preproc import frame_crop
from vip_hci.psfsub import pca_annular

import vip_rsm
from vip_rsm.core.geometry import ring_pixels, to_polar
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.data.optics.psf import aperture
from vip_rsm.model.source import Source

RINGS = (10, 20, 37)
SPEEDS = (1, -1, 0.8, -1.25, 1.25, -0.8, 0.9, -1.1, 1.1, -0.9, 0.7, -1.4)


def whitened(sequence, rows, columns):
    return searched(sequence)[rows, columns]


def matched(technique, sequence, rows, columns):
    options = {"technique": technique, "verbose": False, "nproc": 1}
    maps = (vip_rsm.fmmf(*sequence.as_given(), min_r=r, max_r=r, **options)[1] for r in RINGS)
    return sum(maps)[rows, columns]


def annular_pca(ncomp, sequence, rows, columns):
    cube, angles, _, fwhm = sequence.as_given()
    cube = cube - ndimage.gaussian_filter(cube, fwhm / 2, axes=(1, 2))
    options = {"delta_rot": 0.5, "asize": 5, "radius_int": 4, "imlib": "opencv", "verbose": False}
    frame = pca_annular(cube, angles, fwhm=fwhm, ncomp=ncomp, **options)
    return ndimage.correlate(frame, aperture(4, fwhm))[rows, columns]


def paco(sequence, rows, columns):
    cube, angles, psf, fwhm = sequence.as_given()
    algorithm = FullPACO(cube, angles, frame_crop(psf, 19, verbose=False), fwhm=fwhm * 0.75)
    a, b = algorithm.PACOCalc(np.transpose([columns, rows]), use_subpixel_psf_astrometry=False)
    return b / np.sqrt(a)


def andromeda_snr(sequence, rows, columns):
    cube, angles, psf, fwhm = sequence.as_given()
    edge = len(cube[0]) / 2 / fwhm
    maps = andromeda(
        cube=cube,
        angle_list=angles,
        psf=frame_crop(psf, 19, verbose=False),
        oversampling_fact=fwhm / 2,
        iwa=1,
        owa=edge - 2,
        precision=10,
    )
    return maps[1][rows, columns]


# Each function, the number of speeds that it is run at, and the step between its ring pixels.
MAPS = {
    "whitened search": (whitened, 12, 1),
    "Whitening": (partial(matched, "whitening"), 12, 1),
    "KLIP-FM": (partial(matched, "klip-fm"), 12, 1),
}
PEERS = {
    **{f"annular PCA, {n} modes": (partial(annular_pca, n), 6, 1) for n in (10, 20)},
    "ANDROMEDA": (andromeda_snr, 4, 1),
    "PACO": (paco, 4, 5),
}


def five_sigma(name: str, draw, n_speeds: int, every: int) -> np.ndarray:
    data = planet_free(name)
    sequence = sequence_of(*data.inputs)
    result = vip_rsm.auto_rsm(*data.inputs, False, nproc=1)
    rings = [np.array(ring_pixels(r).index(sequence.shape))[:, ::every] for r in RINGS]
    fluxes = [5 * np.median(result.noise[tuple(ring)]) for ring in rings]
    ends = np.cumsum([ring.shape[1] for ring in rings])
    squares, rises = [], []
    for number, speed in enumerate(SPEEDS[:n_speeds]):
        turned = sequence.with_angles(speed * sequence.angles)
        empty = np.split(draw(turned, *np.hstack(rings)), ends[:-1])
        chosen = [int((0.382 * number + k / 3) % 1 * r.shape[1]) for k, r in enumerate(rings)]
        rows, columns = np.transpose([r[:, k] for r, k in zip(rings, chosen, strict=True)])
        sources = list(map(Source, *to_polar(columns, rows, sequence.shape), fluxes))
        full = draw(injected(turned, sources, False), rows, columns)
        squares.append([np.mean(ring**2) for ring in empty])
        rises.append((full - [ring[k] for ring, k in zip(empty, chosen, strict=True)]) / fluxes)
    return 5 * np.sqrt(np.mean(squares, axis=0)) / np.mean(rises, axis=0)


def measured(case: tuple[str, str]) -> np.ndarray:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return five_sigma(case[0], *(MAPS | PEERS)[case[1]])


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--peers", action="store_true", help="VIP's algorithms, on β Pic")
    arguments = options.parse_args()
    names = ("betapic",) if arguments.peers else ("betapic", "naco", "sphere", "lmircam")
    labels = ["whitened search", *PEERS] if arguments.peers else list(MAPS)
    cases = [(name, label) for name in names for label in labels]
    with ProcessPoolExecutor(arguments.nproc) as pool:
        limits = dict(zip(cases, pool.map(measured, cases), strict=True))
    rows = [(*case, *each, *each / limits[case[0], labels[0]]) for case, each in limits.items()]
    columns = [f"{kind} at {ring}" for kind in ("flux", "ratio") for ring in RINGS]
    show(
        "5σ flux, and its ratio to the search's", QTable(rows=rows, names=("data", "map", *columns))
    )
