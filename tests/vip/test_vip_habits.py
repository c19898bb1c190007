import hciplot
import matplotlib.pyplot as plt
import numpy as np
import pytest
from vip_hci.fm import cube_inject_companions, cube_planet_free
from vip_hci.objects import Dataset, PPResult

import vip_rsm

from ..helpers import best, quick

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
