import numpy as np
import pytest
from vip_hci.fm import cube_inject_companions

import vip_rsm
from vip_rsm import Detector
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.model.source import Source
from vip_rsm.paper import workspace as workspace_module
from vip_rsm.paper.settings import PatchOptions
from vip_rsm.paper.workspace import Workspace

from ..helpers import COMPANION, COMPANION_XY

QUIET = {"verbose": False, "nproc": 1}
FEW = {"radii": [15], "fluxes": [400], "azimuths": 3, **QUIET}
KLIP_RSM = Detector("rsm", techniques="klip")


@pytest.mark.parametrize("name", ["klip-fm", "loci-fm", "whitening", "annular-pca", "loci", "pca"])
@pytest.mark.parametrize("radius", [6.5, 33.2])
def test_recomputing_only_nearby_rings_gives_the_same_answer(name, radius):
    data = vip_rsm.datasets.simulate(size=75, n_frames=10)
    sequence = sequence_of(*data.inputs)
    technique = vip_rsm.available_techniques()[name]().adapted(10, 4.8)
    parent, rings, options = Workspace(sequence), range(4, 36), PatchOptions(7)
    injected = parent.with_source(Source(radius, 40, 1e5))
    quick, whole = (
        w.evidence(technique, rings, options) for w in (injected, Workspace(injected.sequence))
    )
    for ours, expected in zip(quick, whole, strict=True):
        np.testing.assert_array_equal(ours.log_ratio, expected.log_ratio)
    shared = sum(
        a is b for a, b in zip(quick, parent.evidence(technique, rings, options), strict=True)
    )
    assert (shared > 0) == (name != "pca")


def test_callable_sees_vips_injection_in_its_own_order_of_frames(empty):
    seen = []

    def spy(cube, angle_list, psf, fwhm):
        seen.append((cube, angle_list))
        return cube[0]

    cube, angles = empty.cube[::-1], empty.angle_list[::-1]
    vip_rsm.roc_curve(cube, angles, empty.psf, empty.fwhm, detector=spy, reverse_angles=True, **FEW)
    expected = cube_inject_companions(
        np.zeros(cube.shape), empty.psf, -angles, 400, [15], theta=120
    )
    np.testing.assert_allclose(seen[1][1], -angles)
    assert np.abs(seen[1][0] - cube - expected).max() < 0.01 * expected.max()  # its far wings


def test_built_in_detector_equals_its_function_as_a_callable(empty):
    def function(*inputs):
        return vip_rsm.rsm(*inputs, False, techniques="klip")

    trials = vip_rsm.compare(*empty.inputs, detectors=[KLIP_RSM, function], **FEW).trials
    np.testing.assert_allclose(trials["peak"][:3], trials["peak"][3:], rtol=1e-3)
    np.testing.assert_allclose(KLIP_RSM(*empty.inputs), function(*empty.inputs))


def test_compare_tells_bright_from_hopeless(empty):
    roc = vip_rsm.compare(*empty.inputs, radii=[12, 18], fluxes=[[1], [1500]], azimuths=2, **QUIET)
    assert roc.summary["tpr_at_no_fp"].tolist() == [0, 0, 0, 1, 1, 1]
    assert set(roc.summary["detector"]) == {"rsm", "snr", "fmmf"} and "fmmf" in str(roc)
    assert [len(ax.lines) for ax in roc.plot().axes] == [3, 3]


def test_known_companion_is_subtracted_or_masked(small):
    def first_false(**options):
        options |= {"radii": [10], "fluxes": [50], "azimuths": [270], **QUIET}
        return vip_rsm.roc_curve(*small.inputs, detector="fmmf", **options).trials[
            "first_false_positive"
        ][0]

    cleared = (
        first_false(known=[COMPANION]),
        first_false(mask=[COMPANION_XY]),
        first_false(reverse_angles=True),
    )
    assert first_false() > 2 * max(cleared)
    masked = vip_rsm.roc_curve(
        *small.inputs, detector=KLIP_RSM, mask=[COMPANION_XY], **FEW | {"azimuths": 4}
    )
    assert masked.trials["theta"].tolist() == [0, 180, 270]


def test_selection_computes_each_likelihood_once(empty, monkeypatch):
    calls, weigh = [], workspace_module.Workspace._weigh
    monkeypatch.setattr(Workspace, "_weigh", lambda *a: calls.append(a[1].name) or weigh(*a))
    options = FEW | {"azimuths": 1, "min_r": 14, "max_r": 16}
    table = vip_rsm.select_techniques(*empty.inputs, **options).summary
    assert sorted(calls) == sorted(["klip", "klip-fm", "loci", "loci-fm", "nmf", "llsg"] * 3)
    assert (
        table["rank"].tolist() == list(range(1, 17))
        and "11: nmf + llsg + klip-fm" in table["detector"]
    )


def test_fresh_injections_at_the_contrast_curve_are_recovered_half_the_time(empty):
    common = {"detector": KLIP_RSM, "radii": [17], "min_r": 13, "max_r": 20, **QUIET}
    curve = vip_rsm.contrast_curve(*empty.inputs, azimuths=40, star_flux=1e6, **common)
    fresh = vip_rsm.roc_curve(
        *empty.inputs, fluxes=curve["flux"], azimuths=np.arange(4.5, 360, 9), **common
    )
    assert curve["converged"][0] and fresh.summary["recovered"][0] == pytest.approx(0.5, abs=0.15)
    assert curve["contrast"][0] == pytest.approx(curve["flux"][0] / 1e6)
    assert curve.plot().axes[0].get_ylabel() == "contrast at 50% completeness"


def test_transmission_is_applied_once(empty):
    common = {"detector": "fmmf", "radii": [15], "azimuths": 4, "min_r": 14, "max_r": 16, **QUIET}
    plain = vip_rsm.contrast_curve(*empty.inputs, **common)
    dimmed = vip_rsm.contrast_curve(*empty.inputs, transmission=[[10, 20], [0.2, 0.6]], **common)
    assert dimmed["flux"][0] == pytest.approx(plain["flux"][0] / 0.4)


def test_blind_detector_is_flagged(empty):
    with pytest.warns(vip_rsm.RSMWarning, match="did not converge"):
        curve = vip_rsm.contrast_curve(
            *empty.inputs, detector=lambda cube, *_: 0 * cube[0], azimuths=2, **QUIET
        )
    assert not curve["converged"].any() and np.isnan(curve["flux"]).all()
    assert curve["radius"].tolist() == [9.6, 14.4, 19.2]


def test_forward_backward_beats_forward_in_astrometry(empty):
    methods = {"forward": "rsm:estimator=forward", "both": "rsm", "fit": "forward-model"}
    study = vip_rsm.astrometry_study(
        *empty.inputs, methods=methods, **FEW | {"fluxes": [1500], "azimuths": 6}
    )
    assert study["position_rms"][0] > study["position_rms"][1] > study["position_rms"][2]
    assert np.isnan(study["flux_coverage"]).tolist() == [True, True, False]
    assert len(study.plot().axes[0].lines) == 3


def test_a_bright_injection_near_the_star_has_the_wings_that_the_fit_expects(beta_pic):
    study = vip_rsm.astrometry_study(
        *beta_pic.inputs,
        methods="forward-model",
        known=beta_pic.companions,
        radii=[9.6],
        fluxes=[7500],
        azimuths=[20, 140, 260],
        nproc=1,
        verbose=False,
    )
    assert abs(study["flux_bias"][0]) < 0.015  # without them, -0.04


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radii": [40]}, "radii=40.*searched rings"),
        ({"fluxes": [-1]}, r"fluxes=\[-1\] must be positive"),
        ({"fluxes": [[1], [2]]}, "one for each of the 1 radii"),
        ({"azimuths": 0}, "azimuths=0"),
        ({"detector": "paco"}, "detector='paco'.*'fmmf'"),
        ({"detector": lambda *_: np.ones(3)}, r"returned \(3,\)"),
        ({"known": [(1, 2)]}, r"known=.*\(r, theta, flux\)"),
        ({"azimuth": 3}, "option='azimuth'.*'azimuths'"),
        ({"executor": 4}, "executor is a int"),
    ],
)
def test_bad_arguments(empty, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vip_rsm.roc_curve(*empty.inputs, **FEW | options)
