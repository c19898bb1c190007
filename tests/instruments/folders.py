"""Pipelines' folders: their real files around simulated frames with a source at a known angle."""

import numpy as np
from astropy.io import fits
from scipy import ndimage

import vip_rsm

POSITION_ANGLE, R = 70.0, 14.0
SIZE = 56


def speckles(wavelengths, n_frames, size=SIZE, seed=0):
    """Return frames, the star at ``size // 2``, whose speckles scale with any wavelengths."""
    blue = vip_rsm.datasets.simulate(size=size, n_frames=n_frames, fwhm=4, seed=seed).cube
    offsets = np.indices(blue.shape[1:]) - size // 2
    rng = np.random.default_rng(seed)
    return np.array(
        [
            [ndimage.map_coordinates(f, offsets * min(wavelengths) / w + size // 2) for f in blue]
            for w in wavelengths
        ]
    ) + rng.normal(0, 3, (len(wavelengths), *blue.shape))


def planted(cube, angles, psfs, star=None, peak=3000, r=R):
    """Add a source; north is up at an angle of 0, and turns clockwise as it rises."""
    cube, star = cube.copy(), np.array(cube.shape[:-3:-1]) // 2 if star is None else star
    for frames, psf in zip(cube, psfs, strict=True):
        top = np.array(np.unravel_index(ndimage.gaussian_filter(psf, 1).argmax(), psf.shape))
        for frame, angle in zip(frames, angles, strict=True):
            east_of_up = np.radians(POSITION_ANGLE - angle)
            y, x = star[1] + r * np.cos(east_of_up), star[0] - r * np.sin(east_of_up)
            places = np.indices(frame.shape) + (top - (y, x))[:, None, None]
            frame += peak / psf.max() * ndimage.map_coordinates(psf, places)
    return cube.astype(np.float32)


def gaussian(fwhm):
    return np.exp(-4 * np.log(2) * np.sum((np.indices((25, 25)) - 12) ** 2, axis=0) / fwhm**2)


def write(folder, **files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        fits.writeto(folder / f"{name}.fits", np.asarray(data))
    return folder


def assert_found(night, r=R):
    best = vip_rsm.auto_rsm(night, verbose=False, nproc=1, max_r=int(r) + 5).candidates()[0]
    assert best["false_alarm_probability"] < 1e-3 and abs(best["r"] - r) < 1
    assert abs((best["theta"] - 90) % 360 - POSITION_ANGLE) < np.degrees(1 / r)
    return best
