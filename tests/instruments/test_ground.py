"""SPHERE's two pipelines, the data challenge, plain files and plugins."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from scipy import ndimage

import vip_rsm
from vip_rsm import read_observation
from vip_rsm.cli import main

from .folders import POSITION_ANGLE, SIZE, R, assert_found, gaussian, planted, speckles, write

# The real PSFs have hot pixels and a background.
pytestmark = pytest.mark.filterwarnings("ignore:.*psf has:vip_rsm.RSMWarning")
PREFIX = "ird_convert_recenter_dc5-IRD_SCIENCE_"
CUBE = PREFIX + "REDUCED_MASTER_CUBE-center_im"


@pytest.fixture(scope="module")
def real(real_data):
    return real_data / "instruments"


@pytest.fixture(scope="module")
def irdis_cube(real):
    angles, psf = (fits.getdata(real / "sphere_dc" / f"{name}.fits") for name in ("angles", "psf"))
    return planted(speckles([1.593, 1.667], 48), -angles, psf[:, 0].astype(float))


@pytest.fixture
def irdis(real, irdis_cube, tmp_path):
    folder = write(tmp_path / "night" / "convert", **{CUBE: irdis_cube})
    (folder / f"{PREFIX}PARA_ROTATION_CUBE-rotnth.fits").symlink_to(real / "sphere_dc/angles.fits")
    (folder / f"{PREFIX}PSF_MASTER_CUBE-median_unsat.fits").symlink_to(real / "sphere_dc/psf.fits")
    return folder


def test_data_centre_irdis(irdis, capsys):
    night = read_observation(irdis)
    assert (
        "rotnth.fits, negated" in (printed := capsys.readouterr().out)
        and "transmission=" in printed
    )
    assert night.pixel_scale == 0.01227 and night.epoch.iso.startswith("2018-04-18")
    assert (night.band, night.channel(1).band) == ("D_H2+D_H3", "D_H3")
    assert night.wavelengths.tolist() == [1.593, 1.667] and night.star_flux.shape == (2,)
    assert assert_found(night)["position_angle"].value == pytest.approx(POSITION_ANGLE, abs=4)


def test_data_centre_selection_in_a_sibling_folder_and_sorted_files(irdis, irdis_cube):
    keep = np.arange(48) % 4 != 1
    write(irdis.parent / "ird_sortframes", frame_selection_vector=np.transpose([keep, ~keep]) * 1.0)
    for path in (irdis, irdis.parent):
        night = read_observation(path, verbose=False)
        np.testing.assert_array_equal(night.cube, irdis_cube[:, keep])
    write(irdis, center_im_sorted=irdis_cube[:, :9], rotnth_sorted=np.arange(9.0) * 5)
    assert read_observation(irdis, verbose=False).angle_list.tolist() == list(range(0, -45, -5))


def test_data_centre_names_what_is_mixed_or_missing(irdis, irdis_cube):
    fits.setval(irdis / f"{CUBE}.fits", "OBJECT", value="HD 1")
    with pytest.raises(ValueError, match=r"mix targets: HD 1 in .*center_im.*TYC_7415"):
        read_observation(irdis)
    fits.delval(irdis / f"{CUBE}.fits", "OBJECT")
    next(irdis.glob("*unsat*")).unlink()
    with pytest.raises(FileNotFoundError, match=r"PSF .* missing.*give psf=.*rotnth.*center_im"):
        read_observation(irdis)
    assert read_observation(irdis, fwhm=4, pixel_scale=0.5, verbose=False).pixel_scale == 0.5
    write(irdis, other_center_im=irdis_cube)
    with pytest.raises(ValueError, match=r"several files could be the cube.*other_center_im"):
        read_observation(irdis, fwhm=4)


@pytest.mark.filterwarnings("ignore:channel 2. rejected")  # the real PSF's own bad pixels
def test_data_centre_ifs(real, tmp_path):
    wavelengths, angles, psf = (
        fits.getdata(real / f"sphere_ifs_v471tau/sphere_v471tau_{name}.fits").astype(float)[::step]
        for name, step in (("wl", 8), ("pa", 3), ("psf", 8))
    )
    cube = planted(speckles(wavelengths, 8), angles, psf)
    write(tmp_path, center_im=cube, rotnth=-angles, median_unsat=1e5 * psf)
    with pytest.raises(FileNotFoundError, match="give wavelengths="):
        read_observation(tmp_path)
    night = read_observation(write(tmp_path, lam=wavelengths), verbose=False)
    assert night.pixel_scale == 0.00746
    assert_found(night)


@pytest.fixture
def products(real, tmp_path):
    folder = shutil.copytree(
        real / "vlt_sphere_ifs", tmp_path / "products", copy_function=shutil.copyfile
    )
    folder.chmod(0o755)
    return folder


@pytest.mark.filterwarnings("ignore:channel 21. rejected")  # the real PSF's own bad pixels
@pytest.mark.parametrize("old", [False, True])
def test_vlt_sphere_of_one_frame(products, old):
    wavelengths, psf, (angle,) = (
        fits.getdata(products / f"{name}.fits").astype(float)
        for name in ("wavelength", "psf_cube", "science_derot")
    )
    cube = planted(speckles(wavelengths, 1, 70), [angle], psf[:, 0], peak=1e4, r=22)
    write(products, science_cube=cube, science_cube_scaled=cube[:, :, ::-1])
    if old:  # before true north was included
        table = products / "science_frames.csv"
        table.write_text(
            table.read_text().replace("22.280436281464475", str(angle + 1.75)).replace("\n", "\r")
        )
        fits.writeto(products / "science_derot.fits", np.array([angle + 1.75]), overwrite=True)
    night = read_observation(products.parent, verbose=False)
    assert night.angle_list == pytest.approx([angle]) and night.star_xy is None
    assert (
        night.wavelengths[0] == pytest.approx(0.9502, abs=1e-4)
        and night.epoch.iso[:10] == "2023-05-28"
    )
    assert night.exposure_rotation == pytest.approx([2.092], abs=1e-3)
    if not old:
        assert_found(night, 22)


def test_vlt_sphere_with_the_star_between_pixels(products):
    write(products, science_cube=np.ones((39, 1, SIZE, SIZE)))
    (products.parent / "reduction_config.ini").write_text("[default]\ncombine_cpix = False\n")
    assert read_observation(products, verbose=False).star_xy is None  # as the PSF is on a pixel
    psf = fits.getdata(products / "psf_cube.fits")
    fits.writeto(products / "psf_cube.fits", ndimage.shift(psf, (0, 0, -0.5, -0.5)), overwrite=True)
    (products.parent / "reduction_config.ini").write_text("[default]\ncombine_cpix = True\n")
    assert read_observation(products, verbose=False).star_xy.tolist() == [27.5, 27.5]
    table = products / "psf_frames.csv"
    table.write_text(table.read_text().replace("2MASS J12264842", "HD 1"))
    with pytest.raises(ValueError, match=r"mix targets.*psf_frames.*science_frames"):
        read_observation(products)


ANGLES = np.linspace(170, 230, 10)


def test_challenge_phase_1(tmp_path):
    cube = planted(speckles([1], 10), ANGLES, [gaussian(4)])[0]
    write(
        tmp_path,
        nirc2_cube_1=cube,
        nirc2_pa_1=ANGLES,
        nirc2_psf_1=gaussian(4),
        nirc2_pxscale_1=[0.01],
    )
    assert assert_found(read_observation(tmp_path, verbose=False))[
        "separation"
    ].value == pytest.approx(0.14, abs=0.01)
    write(tmp_path, nirc2_cube_2=cube)
    with pytest.raises(ValueError, match=r"mix data sets: nirc2 1 in .*nirc2 2 in"):
        read_observation(tmp_path)
    assert read_observation(tmp_path / "*_1.fits", verbose=False).cube.shape == cube.shape


def test_challenge_phase_2(tmp_path):
    wavelengths, psf = np.array([1.5, 1.6, 1.7]), np.array([gaussian(4)] * 3)
    files = {"image_cube": planted(speckles(wavelengths, 10, 55), ANGLES, psf), "psf_cube": psf}
    files |= {"parallactic_angles": [ANGLES, np.ones(10)], "wavelength_vect": wavelengths * 1e-6}
    night = read_observation(
        write(tmp_path, **{f"{k}_gpi1": v for k, v in files.items()}), verbose=False
    )
    assert night.wavelengths == pytest.approx(wavelengths) and night.pixel_scale == 0.014161
    assert_found(night)


def test_plain_files(real_data, tmp_path):
    assert read_observation(real_data / "betapic", verbose=False).cube.shape == (61, 101, 101)
    cube = planted(speckles([1], 10), ANGLES, [gaussian(4)])[0]
    write(tmp_path, a=cube, b=ANGLES, c=gaussian(4))
    with pytest.raises(ValueError, match=r"no reader recognises.*a\.fits, b\.fits, c\.fits"):
        read_observation(tmp_path)
    assert_found(read_observation(*(tmp_path / f"{name}.fits" for name in "abc"), verbose=False))
    folder = write(tmp_path / "named", my_cube=cube, ref_cube=speckles([1], 6, seed=1)[0])
    np.savetxt(folder / "Angles.txt", ANGLES)
    assert read_observation(folder, verbose=False).psf is None
    assert len(read_observation(folder, psf=tmp_path / "c.fits", verbose=False).cube_ref) == 6
    with pytest.raises(ValueError, match="keyword='colour' is unknown"):
        read_observation(folder, colour=1)


def test_a_plugins_reader_comes_first(real_data, register, small):
    class Mine(vip_rsm.Reader):
        name = "mine"

        def recognises(self, files):
            return any("betapic" in path.name for path in files)

        def read(self, files, given):
            return {
                k: (v, "thin air")
                for k, v in zip(("cube", "angle_list", "psf"), small.inputs, strict=False)
            }

    register(
        type("Plugin", (), {"vip_rsm_readers": staticmethod(vip_rsm.hookimpl(lambda: [Mine]))}),
        "mine",
    )
    assert read_observation(real_data / "betapic", verbose=False).cube.shape == small.cube.shape
    assert (
        len(read_observation(real_data / "betapic", instrument="plain", verbose=False).cube) == 61
    )


def test_commands_on_a_folder(irdis, tmp_path, capsys):
    (tmp_path / "dwarf.csv").write_text("wavelength (nm),flux,flux err\n1500,3,1\n1700,0,1\n")
    options = [
        "--auto",
        "--spectrum",
        "flat",
        "methane",
        "900",
        str(tmp_path / "dwarf.csv"),
        "--max-r",
        "18",
    ]
    assert main(["detect", str(irdis), "-o", str(tmp_path / "out"), *options]) == 0
    best = QTable.read(tmp_path / "out/candidates.ecsv")[0]
    assert best["spectrum"] in ("flat", "900")
    assert best["r"] == pytest.approx(R, abs=1) and "as sphere-dc" in capsys.readouterr().out
    xy = ["--xy", str(best["x"]), str(best["y"]), "--refine-scales", "-q"]
    assert main(["characterize", str(irdis), "-o", str(tmp_path / "out"), *xy]) == 0
    found = QTable.read(tmp_path / "out/companion.ecsv")[0]
    assert found["position_angle"].value == pytest.approx(POSITION_ANGLE, abs=0.5)
    assert np.loadtxt(tmp_path / "out/spectrum.txt").shape == (2, 3)
