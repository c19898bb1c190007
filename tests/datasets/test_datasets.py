import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from astropy.io import fits
from vip_hci.fm import cube_inject_companions

from vip_rsm import datasets
from vip_rsm.core.geometry import radius_image
from vip_rsm.data.optics.psf import aperture
from vip_rsm.data.optics.psf_preparation import prepare_psf
from vip_rsm.datasets.beta_pictoris import FILES


@pytest.fixture
def served(tmp_path, monkeypatch, small):
    monkeypatch.delenv("VIP_RSM_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name, array in zip(FILES, small.inputs, strict=False):
        fits.writeto(tmp_path / name, np.array(array))
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_download_is_cached(served, small, tmp_path):
    np.testing.assert_array_equal(datasets.beta_pic(url=served).cube, small.cube)
    for name in FILES:
        (tmp_path / name).unlink()
    np.testing.assert_array_equal(datasets.beta_pic(url=served).angle_list, small.angle_list)


@pytest.mark.parametrize(
    "spoil", [lambda path: path.unlink(), lambda path: path.write_text("<html>")]
)
def test_failed_download_says_what_to_do_and_caches_nothing(served, tmp_path, spoil):
    spoil(tmp_path / FILES[0])
    with pytest.raises(OSError, match=r"could not download.*VIP_RSM_DATA.*simulate"):
        datasets.beta_pic(url=served)
    assert not list((tmp_path / "cache" / "vip_rsm").iterdir())


def test_folder_is_read_in_place(served, small, tmp_path, monkeypatch):
    monkeypatch.setenv("VIP_RSM_DATA", str(tmp_path))
    np.testing.assert_array_equal(datasets.beta_pic(url=served + "/nowhere").cube, small.cube)
    monkeypatch.setenv("VIP_RSM_DATA", str(tmp_path / "typo"))
    with pytest.raises(FileNotFoundError, match="typo"):
        datasets.beta_pic(url=served)


def test_simulation_is_seeded(empty):
    again, other = (datasets.simulate(size=51, n_frames=24, seed=seed).cube for seed in (0, 1))
    assert (again == empty.cube).all() and (other != empty.cube).any()


def test_simulated_companion_follows_vips_conventions(empty):
    bright = datasets.simulate(size=51, n_frames=24, companions=[(12.4, 200, 1e7)])
    expected = cube_inject_companions(
        np.zeros(empty.cube.shape), empty.psf, empty.angle_list, 1e7, [12.4], theta=200
    )
    assert np.abs(bright.cube - empty.cube - expected).max() < 0.01 * expected.max()
    centre, edge = prepare_psf(empty.psf, 4.8, 25).core.at(np.array([0, 2.4]), np.zeros(2))
    assert edge / centre == pytest.approx(0.5, abs=0.01)


def test_coronagraph_dims_the_star():
    def core(instrument):
        data = datasets.simulate(instrument, size=41, n_frames=5)
        return np.sum(data.cube[0] * aperture(20, data.fwhm)) / data.star_flux

    assert (
        core("naco") < 0.01
        and core("sphere") < 0.01
        and core("lmircam") == pytest.approx(1, abs=0.06)
    )


def test_speckles_decorrelate_and_the_sky_has_photon_noise():
    cube = datasets.simulate().cube
    radius = radius_image(cube.shape)
    likeness = np.corrcoef(cube[:, (radius > 8) & (radius < 16)])
    assert (
        likeness.diagonal(1).mean()
        > likeness.diagonal(8).mean()
        > likeness.diagonal(40).mean()
        > 0.3
    )
    corners = cube[:, radius > 60]
    assert np.diff(corners, axis=0).var() / 2 == pytest.approx(100 + corners.mean(), rel=0.05)
