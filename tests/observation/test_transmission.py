"""The coronagraph's transmission is applied once, everywhere."""

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable

import vip_rsm
from vip_rsm import Observation

from ..helpers import COMPANION, COMPANION_XY
from ..nights import assert_source, search

RADII, VALUES = np.array([5.0, 14, 17, 24]), [0.1, 0.47, 0.47, 1]
RINGS = {"min_r": 14, "max_r": 16, "verbose": False}
TRIALS = {"radii": [15], "azimuths": 3, "nproc": 1, **RINGS}
FLUXES = {
    "fmmf": lambda night: vip_rsm.fmmf(night, **RINGS)[0][40, 25],
    "likelihoods": lambda night: vip_rsm.likelihoods(night, techniques="klip", **RINGS)[0].flux[
        40, 25
    ],
    "rsm": lambda night: vip_rsm.rsm(
        night, techniques="klip", full_output=True, **RINGS
    ).candidates()["contrast"][0],
    "auto_rsm": lambda night: search(night, min_r=14, max_r=16).candidates()["contrast"][0],
    "characterize": lambda night: vip_rsm.characterize(night, xy=COMPANION_XY).table()["contrast"][
        0
    ],
    "error": lambda night: vip_rsm.characterize(night, xy=COMPANION_XY).flux_err,
    "map fit": lambda night: vip_rsm.characterize(night, xy=COMPANION_XY, method="rsm").flux,
    "contrast_curve": lambda night: vip_rsm.contrast_curve(night, detector="fmmf", **TRIALS)[
        "flux"
    ][0],
    "template": lambda night: 1 / vip_rsm.forward_model(night, xy=COMPANION_XY).max(),
}


@pytest.fixture(scope="module")
def masked(small):
    return Observation(small.observation, transmission=[RADII, VALUES])


@pytest.mark.parametrize("name", FLUXES)
def test_every_flux_is_corrected_once(small, masked, name):
    assert FLUXES[name](masked) == pytest.approx(FLUXES[name](small.observation) / 0.47, rel=1e-6)


def test_a_source_that_vip_put_behind_a_mask(sky):
    from vip_hci.fm import cube_inject_companions

    table = np.array([[0, 10, 30, 60], [0, 0.2, 0.74, 1]])
    cube = cube_inject_companions(
        sky.cube, sky.psf, sky.angles, 1000, [20], theta=40, transmission=table
    )
    assert_source(sky.measure(cube, transmission=table), 1000)


def test_fluxes_that_are_given_are_dimmed_once(small, masked):
    def peaks(night, factor):
        known = [(*COMPANION[:2], COMPANION[2] * factor)]
        options = {"detector": "fmmf", "fluxes": [400 * factor], "known": known, **TRIALS}
        return (
            vip_rsm.roc_curve(night, **options)
            .trials["peak", "first_false_positive"]
            .as_array()
            .tolist()
        )

    np.testing.assert_allclose(peaks(masked, 1 / 0.47), peaks(small.observation, 1), rtol=1e-4)
    study = vip_rsm.astrometry_study(
        masked, methods="forward-model", fluxes=[3e4], known=[(15, 90, 1500 / 0.47)], **TRIALS
    )
    assert abs(study["flux_bias"][0]) < 0.01


def test_keyword_takes_the_place_of_the_observations(masked):
    again = vip_rsm.contrast_curve(masked, detector="fmmf", transmission=[RADII, VALUES], **TRIALS)
    assert again["flux"][0] == FLUXES["contrast_curve"](masked)


@pytest.mark.parametrize(
    "table",
    [
        [RADII * 27 * units.mas, VALUES],
        (RADII * 0.027 * units.arcsec, VALUES * units.one),
        [RADII * units.pix, np.multiply(VALUES, 100) * units.percent],
        QTable({"separation": RADII * 27 * units.mas, "throughput": VALUES}),
        np.transpose([RADII, VALUES]),
    ],
)
def test_forms_of_the_table(small, table):
    found = Observation(small.observation, transmission=table).transmission
    np.testing.assert_allclose(found, [RADII, VALUES])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([RADII * 0.027, VALUES], "misses the radii .* arcsec or mas"),
        ([np.linspace(0, 9, 90), np.linspace(0, 20, 90).clip(max=1)], "misses the radii"),
        ([RADII * 27, VALUES], "misses the radii .* arcsec or mas"),
        ([np.r_[0, RADII] * 27, [0, *VALUES]], "misses the radii .* arcsec or mas"),
        ([RADII[:2], VALUES[:2]], "ends at r = 14 .* misses the radii"),
        ([[0, 20, 24], [0, 0, 1]], "no light passes|holds no data|too few frames"),
    ],
)
def test_a_table_that_misses_the_radii_is_refused(small, table, message):
    night = Observation(small.observation, transmission=table)
    for call in (FLUXES["fmmf"], FLUXES["characterize"], FLUXES["contrast_curve"]):
        with pytest.raises(ValueError, match=message):
            call(night)
    with pytest.raises(ValueError, match=message):
        vip_rsm.contrast_curve(small.observation, transmission=table, **TRIALS)
