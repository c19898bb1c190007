import pickle

import hciplot
import matplotlib.pyplot as plt
import numpy as np
import pytest
from vip_hci import metrics
from vip_hci.fm import cube_inject_companions, cube_planet_free, firstguess
from vip_hci.objects import Dataset, PPResult

import vip_rsm

from ..helpers import best, peak, quick

OPTIONS = {"techniques": [vip_rsm.KLIPFM(3), "pca"], "min_r": 12, "max_r": 18, "verbose": False}


@pytest.fixture
def dataset(small):
    return Dataset(
        small.cube, angles=small.angle_list, psfn=small.psf, fwhm=small.fwhm, px_scale=0.027
    )


def test_builder_runs_on_a_dataset(dataset, small):
    algorithm = vip_rsm.RSMBuilder(dataset=dataset, **OPTIONS).build()
    algorithm.run()
    np.testing.assert_array_equal(algorithm.frame_final, vip_rsm.rsm(*small.inputs, **OPTIONS))
    assert "separation" in algorithm.result.candidates().colnames
    algorithm.make_snrmap()
    expected = vip_rsm.snr_map(*small.inputs, False, min_r=12, max_r=18)
    np.testing.assert_array_equal(algorithm.snr_map, expected)
    assert algorithm.detection_map is algorithm.frame_final


def test_new_dataset_clears_the_old_results(dataset, empty):
    algorithm = vip_rsm.PPRSM(dataset=dataset, **OPTIONS)
    algorithm.run()
    algorithm.make_snrmap()
    algorithm.run(Dataset(empty.cube, angles=empty.angle_list, psf=empty.psf))
    assert algorithm.snr_map is None and algorithm.frame_final[40, 25] < 0.1


@pytest.mark.filterwarnings("ignore:Keyword name")  # VIP's export needs HIERARCH cards
def test_sessions_survive_vips_fits_export_and_repeat_the_run(dataset, tmp_path):
    results = PPResult()
    algorithm = vip_rsm.RSMBuilder(dataset=dataset, results=results, **OPTIONS).build()
    for algorithm.crop in (5, 7):
        algorithm.run()
    algorithm.make_snrmap()
    results.results_to_fits(str(tmp_path / "sessions.fits"))

    loaded = PPResult(str(tmp_path / "sessions.fits"))
    assert [session.snr_map is None for session in loaded.sessions] == [True, False]
    again = vip_rsm.PPRSM(dataset=dataset, results=loaded, verbose=False)
    again.get_params_from_results(0)
    again.run()
    np.testing.assert_allclose(again.frame_final, results.sessions[0].frame, atol=1e-6)


def test_vip_injects_what_we_find_and_removes_what_we_measure(empty):
    cube = cube_inject_companions(empty.cube, empty.psf, empty.angle_list, 2000, [15], theta=180)
    found = quick(cube, *empty.inputs[1:])
    assert best(found) == (10, 25)
    companion = vip_rsm.characterize(cube, *empty.inputs[1:], xy=best(found))
    cleaned = cube_planet_free([companion.source], cube, empty.angle_list, empty.psf)
    assert np.abs(cleaned - empty.cube).max() < 0.05 * np.abs(cube - empty.cube).max()


def test_hciplot_draws_our_maps(result):
    plt.switch_backend("agg")
    frames = (result.map, result.flux["klip-fm"])
    _, ax = hciplot.plot_frames(frames, return_fig_ax=True)
    np.testing.assert_array_equal(ax.images[0].get_array(), frames[1])
    plt.close("all")


def built(dataset, **options):
    algorithm = vip_rsm.PPRSM(dataset=dataset, **OPTIONS | options)
    algorithm.run()
    return algorithm


def test_significance_is_calibrated(dataset, empty):
    planet = built(dataset)
    planet.compute_significance(source_xy=(25, 40))
    nothing = built(Dataset(empty.cube, angles=empty.angle_list, psf=empty.psf))
    nothing.compute_significance(peak(nothing.frame_final))
    assert planet.signf > 5 and nothing.signf < 2
    with pytest.raises(ValueError, match="was not searched"):
        planet.compute_significance((25, 25))


def test_snr_map_as_vips_tutorials_call_it(dataset):
    plt.switch_backend("agg")
    algorithm = built(dataset)
    algorithm.make_snrmap(approximated=True, plot=True, nproc=1)
    plt.close("all")
    plain = algorithm.snr_map
    algorithm.make_snrmap(known_sources=(40, 25))
    ring = np.abs(np.hypot(*(np.indices(plain.shape) - 25)) - 15) < 1
    assert algorithm.snr_map[:20][ring[:20]].std() > 1.5 * plain[:20][ring[:20]].std()


@pytest.mark.filterwarnings("ignore:Keyword name")
def test_like_sessions_all_come_back(dataset, tmp_path):
    results = PPResult()
    for _ in range(3):
        built(dataset, results=results, min_r=5, max_r=8).make_snrmap()
    results.results_to_fits(str(tmp_path / "sessions.fits"))
    assert len(PPResult(str(tmp_path / "sessions.fits")).sessions) == 3


def test_other_inherited_methods(dataset, tmp_path, capsys):
    algorithm = built(dataset)
    algorithm.print_parameters()
    assert "min_r : 12" in capsys.readouterr().out
    algorithm.save(tmp_path / "algorithm")
    np.testing.assert_array_equal(
        pickle.loads((tmp_path / "algorithm").read_bytes()).result.map, algorithm.frame_final
    )
    assert algorithm.set_params(max_r=16).get_params(deep=False)["max_r"] == 16


@pytest.mark.parametrize("algo", [vip_rsm.rsm, vip_rsm.fmmf, vip_rsm.auto_rsm, vip_rsm.snr_map])
def test_vips_metrics_are_pointed_to_ours(empty, algo):
    cube, angles, psf, fwhm = (np.array(each) for each in empty.inputs)
    fwhm, quiet = float(fwhm), {"algo": algo, "verbose": False}
    psf = psf[10:-10, 10:-10]
    for call, ours in (
        (
            lambda: metrics.contrast_curve(
                cube, angles, psf, fwhm, 0.027, 1e6, plot=False, **quiet
            ),
            "contrast_curve",
        ),
        (lambda: metrics.throughput(cube, angles, psf, fwhm, **quiet), "contrast_curve"),
        (
            lambda: metrics.completeness_curve(
                cube, angles, psf, fwhm, algo, [10], [1e-3], 1e6, plot=False
            ),
            "contrast_curve",
        ),
        (
            lambda: metrics.completeness_map(cube, angles, psf, fwhm, algo, [10], [1e-3], 1e6),
            "contrast_curve",
        ),
        (
            lambda: firstguess(cube, angles, psf, [(25, 40)], fwhm=fwhm, mu_sigma=None, **quiet),
            "characterize",
        ),
    ):
        with pytest.raises(ValueError, match=rf"use vip_rsm\.{ours}"):
            call()


@pytest.mark.parametrize("technique", ["annular-pca", "loci", "median"])
@pytest.mark.parametrize(
    "angles",
    [
        np.linspace(20, 20.5, 24),
        np.r_[np.full(23, 20.0), 30],
        np.linspace(20, 21, 24) ** 3 % 7 + 20,
    ],
)
def test_too_little_rotation_gives_a_map_or_our_error(empty, technique, angles):
    try:
        assert np.isfinite(
            vip_rsm.snr_map(
                empty.cube, angles, empty.psf, verbose=False, technique=technique, max_r=9
            )
        ).all()
    except ValueError as error:
        assert "delta_rot" in str(error)
