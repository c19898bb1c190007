import gzip
import math
import pickle

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table

import vip_rsm
from vip_rsm import read_sequence
from vip_rsm.data.optics.psf_preparation import prepare_psf
from vip_rsm.io.fits_input import read_array
from vip_rsm.io.text_tables import read_text_series

from ..helpers import PLANET_XY, peak

CUBE = np.arange(12 * 4 * 5, dtype=np.int32).reshape(12, 4, 5) ** 2
ANGLES = np.linspace(-20, 35, 12)


def write(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


@pytest.mark.parametrize("name", ["cube.fits", "cube.fits.gz"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    "angles",
    [
        fits.ImageHDU(ANGLES[:, None]),
        fits.BinTableHDU(Table({"MJD": ANGLES + 9, "PARANG": ANGLES})),
    ],
)
def test_extensions_and_compression(tmp_path, name, kind, angles):
    found = read_sequence(write(tmp_path / name, kind(CUBE), angles))
    np.testing.assert_array_equal(found.cube, CUBE)
    np.testing.assert_array_equal(found.angle_list, ANGLES)


def test_two_cubes_need_a_named_extension(tmp_path):
    hdus = (
        fits.ImageHDU(CUBE + 1, name="ERR"),
        fits.ImageHDU(CUBE, name="SCI"),
        fits.ImageHDU(ANGLES),
    )
    path = write(tmp_path / "two.fits", *hdus)
    for extension in ("SCI", "sci", 2):
        np.testing.assert_array_equal(read_sequence(f"{path}[{extension}]").cube, CUBE)
    np.testing.assert_array_equal(read_sequence(path).cube, CUBE)
    fits.setval(path, "EXTNAME", value="FLUX", ext=2)
    with pytest.raises(ValueError, match=r"ambiguous.*ERR.*FLUX"):
        read_sequence(path)
    with pytest.raises(ValueError, match="no data in an extension 'DQ'"):
        read_sequence(f"{path}[DQ]")


@pytest.mark.parametrize("pattern", ["", "frame*.fits", "frame*.fits[1]"])
def test_single_frames_come_in_natural_order(tmp_path, pattern):
    for number, (frame, angle) in enumerate(zip(CUBE, ANGLES, strict=True), 1):
        primary = fits.PrimaryHDU(header=fits.Header({"HIERARCH ESO ADA POSANG": angle}))
        fits.HDUList([primary, fits.ImageHDU(frame)]).writeto(tmp_path / f"frame{number}.fits")
    (tmp_path / "notes.txt").write_text("cloudy")
    found = read_sequence(tmp_path / pattern, angle_keyword="ESO ADA POSANG")
    np.testing.assert_array_equal(found.cube, CUBE)
    np.testing.assert_array_equal(found.angle_list, ANGLES)
    with pytest.raises(ValueError, match=r"frame1\.fits has no number under the keyword 'PA'"):
        read_sequence(tmp_path / pattern, angle_keyword="PA")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("share", [0, 0.1, 0.3, 0.5, 0.65, 0.81])
def test_truncated_file_says_so(tmp_path, pack, share):
    whole = pack(
        write(tmp_path / "whole.fits", fits.ImageHDU(CUBE), fits.ImageHDU(ANGLES)).read_bytes()
    )
    (tmp_path / "cut.fits").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="truncated"):
        read_sequence(tmp_path / "cut.fits")


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "b.npz", cube=np.array([Trap()]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match=r"pickled|plain array"):
            read_sequence(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "text",
    [
        "-1.5\n20\n30.25\n",
        "\ufeffangle\r\n-1.5\r\n\r\n20\r\n30.25",
        "Night of 31 January 2013\n# derotation\n-1.5 # first\n2e1\n30.25\n\n",
        "β Pic, run 2\nframe,parang\n1,-1.5\n2,20\n3,30.25\n,\n",
        "# frame angle\n1 -1.5\n2 20\n3 30.25\n",
        "file;Angle (°)\na.fits;-1,5\nb.fits;20\nc.fits;30,25\n",
        "-1,5\n20\n30,25\n",
        '"-1,5"\n"20"\n"30,25"\n',
        "-1.5,20,30.25",
        "frame,angle\n-,deg\n1,-1.5\n2,20\n3,30.25\n",
        "angles;-1,5;20;30,25\n",
        "-1,5 20 30,25\n",
        "[-1.5, 20, 30.25]",
        "−1.5°\n20°\n30.25°\n",
        "mjd\tPA\n5.1\t-1.5\n5.2\t20\n5.3\t30.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_angles_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_text_series(tmp_path / "a.csv", None, 3).tolist() == [-1.5, 20, 30.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 10.5\n2 11.5\n3 12.5\n", r"ambiguous.*a\.csv\[1\]"),
        ("pa_start,pa_end\n1.0,2.0\n3.0,4.0\n5.0,6.0\n", "ambiguous"),
        ("1.5\n2.5x\n3.5\n", r"line 2: '2\.5x'"),
        ("angle\nNaN\n2\n3\n", "line 2: 'NaN'"),
        ("frame,angle\n1,5.5\n2,6.5\n3", "line 4"),
        ("angle\n", "no angles"),
        ("frame,angle\n1,\n2,\n3,\n", "only values are 'frame'"),
        ("frame,angle\n1,(1.5)\n2,6.5\n3,7.5\n", r"line 2: '\(1\.5\)'"),
        ("NaN,6.5,7.5", "line 1: 'NaN'"),
    ],
)
def test_unclear_angles_name_the_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_text_series(tmp_path / "a.csv", None, 3)


def test_column_by_name_or_number_and_its_unit(tmp_path):
    np.save(tmp_path / "cube.npy", CUBE[:2])
    (tmp_path / "a.csv").write_text("start,end_rad\n1.0,2.0\n3.0,4.0\n")
    assert read_sequence(tmp_path / "cube.npy", tmp_path / "a.csv[start]").angle_list.tolist() == [
        1,
        3,
    ]
    assert (
        read_sequence(tmp_path / "cube.npy", tmp_path / "a.csv[1]").angle_list == [2, 4] * units.rad
    ).all()


@pytest.mark.parametrize(
    ("names", "options", "star"),
    [
        (["naco_betapic.fits", None], {"star_xy": (51, 51)}, 49),
        (["naco_betapic.fits", "naco_betapic_pa.fits"], {"star_xy": (51, 51)}, 49),
        (["naco_betapic_preproc.npz", None], {"star_xy": (51, 51)}, 48),
    ],
)
def test_beta_pic_as_published(real_data, beta_pic, names, options, star):
    folder = real_data / "as_published"
    cube, angles, psf, fwhm = read_sequence(*(name and folder / name for name in names), **options)
    angles = angles - angles[0] + beta_pic.angle_list[0]  # these lack the instrument's offset
    psf = beta_pic.psf if psf is None else psf
    snr = vip_rsm.fmmf(cube, angles, psf, fwhm, False, min_r=10, max_r=25)[1]
    assert math.dist(peak(snr), np.add(PLANET_XY, star - 50)) < 1


def test_sphere_files_as_published(real_data, tmp_path):
    folder = real_data / "as_published"
    np.save(tmp_path / "cube.npy", np.zeros((65, 3, 3)))
    found = read_sequence(
        tmp_path / "cube.npy", folder / "SPHERE_51ERI_pa.fits", folder / "SPHERE_51ERI_psf.fits"
    )
    assert np.round(np.sort(found.angle_list)[[0, -1]]).tolist() == [298, 339]

    from vip_hci.fm import normalize_psf

    raw = read_array(folder / "SPHERE_51ERI_psf.fits").astype(float)
    theirs, _, fwhm = normalize_psf(raw, size=19, full_output=True, verbose=False)
    ours = prepare_psf(found.psf, None, 90)
    assert ours.fwhm == pytest.approx(fwhm, rel=0.01)
    np.testing.assert_allclose(ours.cropped(11), theirs[4:-4, 4:-4], atol=0.02 * theirs.max())
