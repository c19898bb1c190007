from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time
from astropy.wcs import WCS

import vip_rsm

from ..helpers import COMPANION_XY, best, peak, quick

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1"


def assert_whole(loaded, original):
    assert type(loaded) is type(original)
    for item in fields(original):
        np.testing.assert_equal(getattr(loaded, item.name), getattr(original, item.name))


def test_result_loads_whole_and_repeats_its_run(result, small, tmp_path):
    result.save(tmp_path / "map.fits")
    loaded = vip_rsm.load(tmp_path / "map.fits")
    assert_whole(loaded, result)
    stored = QTable.read(tmp_path / "map.fits", "CANDIDATES")
    assert (stored["separation"] == result.candidates()["separation"]).all()
    np.testing.assert_array_equal(fits.getdata(tmp_path / "map.fits", 0), result.map)
    np.testing.assert_array_equal(
        vip_rsm.rsm(*small.inputs[:3], verbose=False, **loaded.settings), result.map
    )


def test_wcs_gives_offsets_east_and_north(result, tmp_path):
    result.save(tmp_path / "map.fits")
    offsets = WCS(fits.getheader(tmp_path / "map.fits")).pixel_to_world_values(15, 40)
    np.testing.assert_allclose(offsets, [10 * 0.027, 15 * 0.027])


def test_likelihood_cube_loads_whole(small, tmp_path):
    (cube,) = vip_rsm.likelihoods(*small.inputs, False, techniques=vip_rsm.LOCIFM(0.02), max_r=9)
    cube.save(tmp_path / "cube.fits.gz")
    assert_whole(vip_rsm.load(tmp_path / "cube.fits.gz"), cube)


def test_result_of_an_absent_plugin_without_candidates_opens(empty, tmp_path):
    @dataclass(frozen=True)
    class Odd(vip_rsm.KLIP):
        name = "β 'odd' / " + "x" * 90

    found = quick(*empty.inputs, techniques=Odd(), min_r=20, max_r=21)
    found.save(tmp_path / "map.fits")
    loaded = vip_rsm.load(tmp_path / "map.fits")
    assert list(loaded.flux) == [Odd.name] and not len(loaded.candidates())
    assert loaded.settings["techniques"] == [str(found.settings["techniques"][0])]


def test_files_of_format_1_open():
    result, auto, cube = (
        vip_rsm.load(FORMAT_1 / f"{n}.fits.gz") for n in ("result", "auto", "likelihood")
    )
    assert best(result) == best(auto) == peak(cube.snr) == (18, 12)
    assert (
        result.settings["techniques"] == [cube.technique] == [vip_rsm.KLIPFM(2, 0.5, "truncated")]
    )
    assert result.versions["vip_rsm"] == "0.1.0" and result.settings["pixel_scale"] == 0.01
    np.testing.assert_allclose(vip_rsm.probability_map(cube), result.map, rtol=1e-6)
    assert auto.candidates()["false_alarm_probability"][0] < 1e-3


def test_files_of_format_2_open():
    result, auto, cube = (
        vip_rsm.load(FORMAT_1.with_name("format2") / f"{name}.fits.gz")
        for name in ("result", "auto", "likelihood")
    )
    assert result.star_xy == auto.star_xy == cube.star_xy == (12.5, 11.75)
    assert best(result) == best(auto) == (18, 12)
    assert result.candidates()["r"][0] == pytest.approx(np.hypot(5.5, 0.25))
    assert not cube.observed.all() and (cube.searched == result.searched).all()
    np.testing.assert_allclose(vip_rsm.probability_map(cube), result.map, rtol=1e-6)


def test_nothing_is_overwritten_or_left_half_written(result, tmp_path, monkeypatch):
    path = tmp_path / "map.fits"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.save(path)

    def fail(_, partial, **options):
        partial.write_text("half")
        raise OSError("disk full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(fits.HDUList, "writeto", fail)
        result.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "precious"
    result.save(path, overwrite=True)
    assert_whole(vip_rsm.load(path), result)


def test_foreign_and_newer_files_are_refused(result, tmp_path):
    fits.writeto(tmp_path / "foreign.fits", np.ones((3, 3)))
    with pytest.raises(ValueError, match="not saved by vip_rsm"):
        vip_rsm.load(tmp_path / "foreign.fits")
    result.save(tmp_path / "new.fits")
    fits.setval(tmp_path / "new.fits", "RSMFORM", value=99)
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        vip_rsm.load(tmp_path / "new.fits")


def test_orbitize_table(result, small, tmp_path):
    with pytest.raises(ValueError, match="position_err=None"):
        vip_rsm.write_orbitize(result.candidates(), tmp_path / "a.csv", epoch=56323)
    vip_rsm.write_orbitize(
        result.candidates()[:1], tmp_path / "a.csv", epoch=Time("2013-01-31"), position_err=8.1
    )
    found, expected = Table.read(tmp_path / "a.csv"), Table.read(FORMAT_1 / "orbitize.csv")
    assert found.colnames == expected.colnames
    assert list(found[0]) == pytest.approx(list(expected[0]))

    companion = vip_rsm.characterize(*small.inputs, xy=COMPANION_XY)
    vip_rsm.write_orbitize(companion.table(pixel_scale=0.027), tmp_path / "b.csv", epoch=56323)
    errors = Table.read(tmp_path / "b.csv")["sep_err", "pa_err"][0]
    assert list(errors) == pytest.approx([27 * companion.r_err, companion.theta_err])


def test_files_of_format_3_open():
    auto, result = (
        vip_rsm.load(FORMAT_1.with_name("format3") / f"{n}.fits.gz") for n in ("auto", "result")
    )
    assert best(auto) == best(result) == (24, 15) and auto.candidates()["spectrum"][0] == "blue"
    assert auto._false_alarms.trials > 1 and np.isfinite(auto.limits()["flux"]).all()
    assert len(auto._provenance.notes["candidates"][0]["spectrum"]["flux"]) == 4
    assert auto._provenance.images["VIPSNR"].shape == auto.map.shape


def test_a_likelihood_cube_of_format_3_opens():
    cube = vip_rsm.load(FORMAT_1.with_name("format3") / "likelihood.fits.gz")
    assert cube.technique == vip_rsm.KLIP(1) and peak(cube.snr) == (23, 15)
    assert vip_rsm.probability_map(cube).shape == (31, 31)


def test_a_search_of_format_3_lists_what_it_listed_and_gives_its_report(tmp_path):
    path = FORMAT_1.with_name("release-0.3.0") / "beta_pic.fits.gz"
    loaded, stored = vip_rsm.load(path), QTable.read(path, "CANDIDATES")
    for name in stored.colnames:  # it stored no true false-alarm probability under 1e-7
        np.testing.assert_allclose(loaded.candidates()[name], stored[name], 1e-6, 1e-7)
    loaded.report(tmp_path / "report.html")
    assert "in both halves of the night?" in (tmp_path / "report.html").read_text()
    with pytest.raises(ValueError, match="saved without its sources"):
        loaded.companions()


def test_files_of_format_4_open():
    """They hold two simulated sources, a FWHM apart."""
    auto, result, cube = (
        vip_rsm.load(FORMAT_1.with_name("format4") / f"{name}.fits.gz")
        for name in ("auto", "result", "likelihood")
    )
    assert best(result) == peak(cube.snr) == (26, 23)
    for found, truth in zip(auto.companions(), [(10, 30, 9000), (13, 50, 5000)], strict=True):
        assert (found.r, found.theta, found.flux) == pytest.approx(truth, rel=0.02)
        assert found.flags == "blended" and 20 < found.flux_err < 80


def test_a_damaged_file_is_refused(result, tmp_path):
    result.save(path := tmp_path / "map.fits")
    with fits.open(path) as hdus:
        start = hdus.fileinfo(0)["datLoc"]
    content = bytearray(path.read_bytes())
    content[start + 8] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="fail their checksum"):
        vip_rsm.load(path)


def test_a_file_of_format_6_opens():
    """It holds a simulated source, and a map of ignored places."""
    result = vip_rsm.load(FORMAT_1.with_name("format6") / "auto.fits.gz")
    (found,) = result.companions()
    assert (found.r, found.theta, found.flux) == pytest.approx((12, 90, 9000), rel=0.02)
    assert result.settings["ignore"].sum() == 25 and not result.searched[8, 20]


def test_a_disk_of_format_5_opens_and_can_be_fitted():
    disk = vip_rsm.load(FORMAT_1.with_name("format5") / "auto.fits.gz").disk
    assert disk.image.shape == disk.error.shape == (41, 41) and disk.pixel_scale == 0.027
    (ring,) = disk.fit_ring()
    assert (ring["radius"], ring["inclination"]) == pytest.approx((12, 60), rel=0.1)
