"""Nights with faults, made with VIP's injection and scipy's shifts, not with ours."""

import warnings
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from vip_hci.fm import cube_inject_companions, cube_planet_free

import vip_rsm

R, THETA = 20.0, 40.0


class Night(NamedTuple):
    cube: np.ndarray
    angles: np.ndarray
    psf: np.ndarray
    fwhm: float

    def source(self, flux, r=R, theta=THETA, angles=None):
        """Return the frames of a source alone."""
        angles = self.angles if angles is None else angles
        blank = np.zeros((len(angles), *self.cube.shape[1:]))
        return cube_inject_companions(blank, self.psf, angles, flux, [r], theta=theta)

    def xy(self, r=R, theta=THETA):
        offset = r * np.exp(1j * np.radians(theta))
        return self.cube.shape[2] // 2 + offset.real, self.cube.shape[1] // 2 + offset.imag

    def observed(self, cube, **fields):
        return vip_rsm.Observation(
            cube, self.angles, **{"psf": self.psf, "fwhm": self.fwhm} | fields
        )

    def measure(self, cube, **fields):
        return vip_rsm.characterize(self.observed(cube, **fields), xy=np.round(self.xy()))

    @property
    def radius(self):
        return np.hypot(*(np.indices(self.cube.shape[1:]) - self.cube.shape[1] // 2))


def planet_free(beta_pic):
    """β Pic less its planet, 71 pixels wide and with the angles negated."""
    cube = cube_planet_free(beta_pic.companions, beta_pic.cube, beta_pic.angle_list, beta_pic.psf)
    return Night(cube[:, 15:-15, 15:-15], -beta_pic.angle_list, beta_pic.psf.copy(), beta_pic.fwhm)


def simulated(instrument="naco", **options):
    data = vip_rsm.datasets.simulate(instrument, **{"size": 61, "n_frames": 40} | options)
    return Night(data.cube.astype(float), *data.inputs[1:])


def flicker(count, spread, seed=0):
    return 1 + spread * np.random.default_rng(seed).normal(size=(count, 1, 1))


def shifted(cube, x, y):
    """Move each frame by `x`, `y`, which may be given per frame."""
    steps = np.broadcast_to(np.transpose([y, x]), (len(cube), 2))
    return np.array(
        [
            ndimage.shift(frame, step, order=5, mode="nearest")
            for frame, step in zip(cube, steps, strict=True)
        ]
    )


def edge_on_disk(night, brightness, theta=THETA):
    """Return the frames of a line through the star, `brightness` being its flux per pixel at R."""
    cube = np.zeros(night.cube.shape)
    radii = np.arange(5, cube.shape[1] // 2 - 2)
    for frame, angle in zip(cube, night.angles, strict=True):
        for r in (*radii, *-radii):
            x, y = night.xy(r, theta - angle)
            for dx, dy in np.ndindex(2, 2):
                share = (1 - abs(int(x) + dx - x)) * (1 - abs(int(y) + dy - y))
                frame[int(y) + dy, int(x) + dx] += share * brightness * R / abs(r)
    return ndimage.convolve(cube, night.psf[None, 10:-10, 10:-10], mode="constant")


@contextmanager
def heard():
    """Yield a list that receives the text of each of our warnings when the block ends."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", vip_rsm.RSMWarning)
        yield texts
    texts += [str(each.message) for each in caught if each.category is vip_rsm.RSMWarning]


def assert_source(found, flux, sigmas=3.0, r=R, theta=THETA):
    """The truth lies within the stated errors, and those are small enough to mean something."""
    assert abs(found.flux - flux) < sigmas * found.flux_err < 0.3 * flux
    assert (
        abs(found.r - r) < sigmas * found.r_err
        and abs(found.theta - theta) < sigmas * found.theta_err
    )


def significant(result, level=0.01):
    """Return the r and theta of `auto_rsm`'s candidates under a false-alarm probability."""
    found = result.candidates()
    return [tuple(row) for row in found[found["false_alarm_probability"] < level]["r", "theta"]]


def search(night, **options):
    return vip_rsm.auto_rsm(night, verbose=False, nproc=1, **options)
