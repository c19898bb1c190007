"""Spectral and reference sequences. Their sources come from the simulation's own optics."""

from functools import cache

import numpy as np

import vip_rsm

R, THETA = 13.0, 40.0
BAND = np.array([1, 1, 0.9, 0.15, 0.4, 1.1])
KINDS = {
    "dual": {"instrument": "dual-band", "n_frames": 12},
    "ifs": {"instrument": "ifs", "n_frames": 6, "n_channels": 6},
    "still": {"instrument": "ifs", "n_frames": 1, "n_channels": 6},
    "rolls": {"instrument": "space", "n_references": 16},
    "single": {"instrument": "space", "n_frames": 1, "n_references": 16},
    "turning": {"instrument": "naco", "n_frames": 10, "n_references": 8, "rotation": 30},
    "both": {"instrument": "dual-band", "n_frames": 2, "n_references": 8, "rotation": 0},
}
SIZE = 47
QUIET = {"verbose": False, "nproc": 1}
RINGS = {"min_r": 10, "max_r": 16}


@cache
def _simulated(kind, companions, seed):
    data = vip_rsm.datasets.simulate(**KINDS[kind], size=SIZE, companions=companions, seed=seed)
    data.cube.flags.writeable = False
    return data


def example(kind, flux=0, seed=0, r=R, theta=THETA):
    flux = tuple(flux) if np.ndim(flux) else flux
    return _simulated(kind, ((r, theta, flux),) * bool(np.any(flux)), seed)


def changed(data, **changes):
    """Return the `Observation` of an example, with other values of any fields."""
    return vip_rsm.Observation(**vars(data.observation) | changes)


def place(r=R, theta=THETA):
    return SIZE // 2 + r * np.array([np.cos(np.radians(theta)), np.sin(np.radians(theta))])


def miss(image):
    """Return the distance of a map's peak from the source."""
    return np.hypot(*(np.unravel_index(image.argmax(), image.shape)[::-1] - place()))


@cache
def limit(kind):
    """The 5σ flux at the source's radius."""
    return float(vip_rsm.auto_rsm(example(kind).observation, **QUIET).limits(radii=[R])["flux"][0])
