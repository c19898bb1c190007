"""Every technique and map on spectral cubes, and with references."""

from dataclasses import dataclass

import numpy as np
import pytest
from vip_hci.objects import Dataset, PPResult

import vip_rsm
from vip_rsm import RSMWarning
from vip_rsm.core.geometry import ring_pixels, to_polar
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.model.source import Source
from vip_rsm.paper.workspace import Workspace

from ..colours import BAND, QUIET, RINGS, R, example, limit, miss, place
from ..helpers import injected

JOINT = ["klip-fm", "loci-fm", "klip", "whitening", "space-time", "pca", "annular-pca", "median"]


@pytest.mark.parametrize("kind", ["dual", "ifs", "still", "rolls", "turning", "both"])
@pytest.mark.parametrize(
    "technique",
    [vip_rsm.KLIPFM(3, expansion="full", highpass=0.5), vip_rsm.KLIPFM(3, expansion="full")],
    ids=["filtered", "plain"],
)
def test_forward_model_is_what_a_real_injection_leaves(kind, technique):
    sequence = sequence_of(example(kind).observation)
    sequence = sequence.with_spectrum(BAND[: len(sequence.scales)])
    centres, rank, flux = ring_pixels(13), 9, 0.02 * limit(kind)
    r, theta = to_polar(centres.dx[rank], centres.dy[rank], (0, 0))
    less, plain, more = (
        Workspace(injected(sequence, [Source(r, theta, f)])).patches(technique, 13, 5)
        for f in (-flux, 0, flux)
    )
    after, before = (each.patches[..., rank] / each.scales[:, None] for each in (more, less))
    by_injection = (after - before) / (2 * flux) * sequence.unit
    template = plain.templates[..., rank] / plain.scales[:, None]
    assert np.linalg.norm(template - by_injection) < 0.06 * np.linalg.norm(by_injection)


@pytest.mark.parametrize("kind", ["ifs", "still", "single"])
@pytest.mark.parametrize("technique", ["klip-fm", "loci-fm:tol=1e-3"])
def test_matched_filter_gives_the_simulated_flux(kind, technique):
    spectrum = BAND / BAND.mean() if kind != "single" else 1
    options = {"technique": technique, "min_r": 13, "max_r": 13, **QUIET}
    options |= {} if kind == "single" else {"spectrum": spectrum}
    flux = 3 * limit(kind)
    empty, full = (
        vip_rsm.fmmf(example(kind, f * spectrum, r=13, theta=90).observation, **options)[0][36, 23]
        for f in (0, flux)
    )
    assert full - empty == pytest.approx(flux, rel=0.25)


@pytest.mark.parametrize(
    ("kind", "technique"),
    [(kind, name) for kind in ("ifs", "still", "rolls") for name in JOINT]
    + [("dual", name) for name in ("nmf", "llsg", "loci", "annular-pca")]
    + [("rolls", "nmf"), ("both", "pca"), ("both", "nmf"), ("turning", "pca")],
)
def test_every_technique_shows_a_clear_source(kind, technique):
    night = example(kind, (40 if technique in ("median", "nmf") else 8) * limit(kind)).observation
    assert miss(vip_rsm.fmmf(night, technique=technique, min_r=12, max_r=14, **QUIET)[1]) < 1.6


@pytest.mark.parametrize("kind", ["dual", "still", "single"])
def test_default_map_and_snr_map(kind):
    night = example(kind, 5 * limit(kind)).observation
    result = vip_rsm.rsm(night, full_output=True, **RINGS, **QUIET)
    best = result.candidates()[0]
    assert np.hypot(best["x"] - place()[0], best["y"] - place()[1]) < 1.5
    assert best["false_alarm_probability"] < 1e-3 and np.isfinite(best["contrast"])
    np.testing.assert_allclose(
        vip_rsm.rsm(night, **result.settings, **QUIET), result.map, atol=1e-4
    )
    assert miss(vip_rsm.snr_map(night, **RINGS, **QUIET)) < 2


def test_vips_keywords_and_objects(tmp_path):
    data = example("dual", 5 * limit("dual"))
    scales, options = (
        data.wavelengths.max() / data.wavelengths,
        {"techniques": "klip-fm", **RINGS, **QUIET},
    )
    expected = vip_rsm.rsm(data.observation, **options)
    np.testing.assert_allclose(
        vip_rsm.rsm(*data.inputs, scale_list=scales, **options), expected, atol=1e-6
    )
    cubes = vip_rsm.likelihoods(data.observation, **options)
    np.testing.assert_allclose(vip_rsm.probability_map(cubes), expected, atol=1e-6)
    dataset = Dataset(
        data.cube, angles=data.angle_list, psf=data.psf, fwhm=data.fwhm, wavelengths=scales
    )
    algorithm = vip_rsm.RSMBuilder(dataset=dataset, results=PPResult(), **options).build()
    algorithm.run()
    np.testing.assert_allclose(algorithm.frame_final, expected, atol=1e-6)
    algorithm.make_snrmap()
    algorithm.results.results_to_fits(str(tmp_path / "sessions.fits"))
    assert vip_rsm.forward_model(data.observation, xy=(36, 23)).shape == (2, 12, 5, 5)
    one = example("single", 5 * limit("single"))
    maps = vip_rsm.fmmf(
        one.cube[0], one.angle_list[0], one.psf, cube_ref=one.cube_ref, **RINGS, **QUIET
    )
    assert miss(maps[1]) < 1.5


def test_a_plugin_of_the_first_release_runs_channel_by_channel():
    shapes = []

    @dataclass(frozen=True)
    class Mean(vip_rsm.Technique):
        name = "mean"

        def subtract(self, cube, angle_list, fwhm):
            shapes.append(cube.shape)
            return cube - cube.mean(axis=0)

    night = example("dual", 30 * limit("dual")).observation
    assert miss(vip_rsm.fmmf(night, technique=Mean(), **RINGS, **QUIET)[1]) < 1.5
    assert shapes == [(12, 47, 47)] * 2
    with pytest.raises(ValueError, match=r"'mean' takes one channel at a time.*no rotation"):
        vip_rsm.fmmf(example("still").observation, technique=Mean())
    with pytest.warns(RSMWarning, match="'mean' does not use cube_ref"):
        vip_rsm.fmmf(example("turning").observation, technique=Mean(), **RINGS, **QUIET)


@pytest.mark.parametrize("kind", ["dual", "single"])
def test_campaigns_inject_into_every_channel_and_no_reference(kind, tmp_path):
    night, fluxes = example(kind).observation, [0.05 * limit(kind), 6 * limit(kind)]
    options = {"radii": [R], "azimuths": 3, "checkpoint": tmp_path, **RINGS, **QUIET}
    trials = vip_rsm.compare(night, detectors=["auto", "fmmf"], fluxes=fluxes, **options).trials
    found = trials["peak"] > trials["first_false_positive"]
    assert found[trials["flux"] == fluxes[1]].all() and found.mean() < 0.8
    with pytest.raises(ValueError, match="differs in data"):
        vip_rsm.compare(
            example(kind, seed=1).observation, detectors=["auto", "fmmf"], fluxes=fluxes, **options
        )
