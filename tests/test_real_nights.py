"""Several faults at once."""

import math

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from numpy.polynomial.legendre import leggauss

import vip_rsm
from vip_rsm.cli import main

from .nights import flicker, heard, shifted, simulated

SILENT = ("flicker", "cloud", "noisy", "shift", "hole", "mask", "smear")
FAULTS = (*SILENT, "lost", "gap", "saturation", "psf")


def spoiled(seed):
    """Return a night with a random few of the faults, and its source's place and flux."""
    rng = np.random.default_rng(seed)
    faults = set(rng.choice(FAULTS if seed % 2 else SILENT, rng.integers(2, 6), replace=False))
    night = simulated(("naco", "sphere", "lmircam")[seed % 3], size=55, n_frames=24, seed=seed)
    r, theta, flux = rng.uniform(13, 19), rng.uniform(0, 360), 10 ** rng.uniform(3.5, 5)
    fields, psf, count = {}, night.psf.copy(), len(night.cube)

    passed, (turns, shares) = 1, leggauss(1)
    if "mask" in faults:
        fields["transmission"], passed = [[0, 30], [0, 1]], r / 30
    if "smear" in faults:
        fields["exposure_rotation"], (turns, shares) = 10, leggauss(4)
    moments = [night.source(flux * passed, r, theta + 5 * turn) for turn in turns]
    cube = night.cube + np.average(moments, axis=0, weights=shares)
    if "flicker" in faults:
        cube *= flicker(count, rng.uniform(0.02, 0.1), seed)
    if "cloud" in faults:
        fields["weights"] = np.where(rng.random(count) < 0.4, rng.uniform(0.3, 0.8, count), 1)
        cube *= fields["weights"][:, None, None]
    if "noisy" in faults:
        cube[::5] += rng.normal(0, 100, cube[::5].shape)
    if "lost" in faults:
        cube[rng.choice(count, 3, replace=False)] = rng.normal(0, 10, (3, 55, 55))
    offset = rng.uniform(-2, 2, 2) * ("shift" in faults)
    if offset.any():
        cube, fields["star_xy"] = shifted(cube, *offset), 27 + offset
    if "saturation" in faults:
        cube = np.where(night.radius < 7, cube.clip(max=cube[:, night.radius < 7].mean()), cube)
    if "hole" in faults:
        cube[:, (row := rng.integers(5, 45)) : row + 4, 35:] = np.nan
    if "gap" in faults:
        cube[4:9, :27, :27] = np.nan
    if "psf" in faults:
        psf = psf.clip(max=rng.uniform(0.7, 1) * psf.max()) + rng.uniform(0, 0.5) * psf.max()
        psf[5, 8] = 9 * psf.max()
    return night.observed(cube, psf=psf, **fields), night.xy(r, theta) + offset, flux, faults


def test_flux_is_within_its_error_or_there_is_a_warning():
    """With a warning, 3 % more is allowed: the stated error leaves out that of a repair."""
    silent = 0
    for seed in range(30):
        night, place, flux, faults = spoiled(seed)
        with heard() as said:
            found = vip_rsm.characterize(night, xy=np.round(place))
        # VIP's injection and ours agree to 1e-3, which the brightest sources can tell.
        allowed = 4 * found.flux_err + (0.03 if said else 0.002) * flux
        assert abs(found.flux - flux) < allowed < 0.35 * flux, (seed, faults, said)
        assert math.dist((found.x, found.y), place) < 0.3, (seed, faults, said)
        silent += not said
    assert silent >= 8


@pytest.mark.filterwarnings("default::vip_rsm.RSMWarning")
def test_commands_find_beta_pic_b_on_a_bad_night(beta_pic, rng, tmp_path, capsys):
    cube = shifted(beta_pic.cube * flicker(61, 0.05), -0.5, -0.5)[:, :100, :100]
    cube[[7, 8, 25, 40, 52]] = rng.normal(0, 10, (5, 100, 100))
    psf = 3e5 * (beta_pic.psf + 0.1 * beta_pic.psf.max())
    psf[9, 26] = 10 * psf.max()
    nights = {
        "clean": (beta_pic.cube, beta_pic.psf, []),
        "bad": (cube, psf[:-1, 2:], ["--star-xy", "49.5", "49.5"]),
    }
    found = {}
    for name, (frames, star, options) in nights.items():
        folder = tmp_path / name
        folder.mkdir()
        words = [str(folder / f"{part}.fits") for part in ("cube", "angles", "psf")]
        for path, array in zip(words, (frames, beta_pic.angle_list, star), strict=True):
            fits.writeto(path, np.array(array))
        words += [*options, "-q", "-o", str(folder)]
        assert main(["detect", *words, "--auto"]) == 0
        first, *others = QTable.read(folder / "candidates.ecsv")
        assert main(["characterize", *words, "--xy", str(first["x"]), str(first["y"])]) == 0
        assert first["false_alarm_probability"] < 1e-6
        assert all(other["false_alarm_probability"] > 0.01 for other in others)
        found[name] = first, QTable.read(folder / "companion.ecsv")[0], capsys.readouterr().err

    (clean_peak, clean, quiet), (bad_peak, bad, said) = found.values()
    assert math.dist((bad["x"] + 0.5, bad["y"] + 0.5), clean["x", "y"]) < 0.3
    assert abs(bad["r"] - clean["r"]) < 0.3 and math.dist(bad_peak["x", "y"], bad["x", "y"]) < 1
    assert bad["flux"] == pytest.approx(clean["flux"], rel=0.1)
    assert bad_peak["flux"] == pytest.approx(clean_peak["flux"], rel=0.1)
    assert not quiet and "index 7, 8, 25, 40, 52" in said and "background of 10" in said
