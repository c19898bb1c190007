"""The real sets, what is known of each sky, and changes to them that should not matter.

Sources are drawn here with scipy, so that no test of the search rests on its own instrument.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits
from scipy import ndimage

import vip_rsm
from vip_rsm import Observation
from vip_rsm.data.optics.psf import SIGMA_PER_FWHM
from vip_rsm.data.optics.psf_preparation import prepare_psf

NIRCAM_STARS = ("V-AU-MIC", "HIP17695", "G-7-34", "2MJ0944")
ROMAN_PLANET = {1: (-134.3, -128.1), 2: (-155.7, -103.3), 3: (-104.3, 86.4)}  # mas east, north


class RealSky(NamedTuple):
    """A `night`, the offsets x + iy of its known `sources`, and where it has a `disk`."""

    night: Observation
    sources: tuple[complex, ...] = ()
    disk: Callable[[complex], bool] = lambda place: False


def folder() -> Path:
    return Path(os.environ.get("VIP_RSM_DATA") or Path(__file__).parents[2] / "shared" / "data")


def polar(r: float, theta: float) -> complex:
    return r * np.exp(1j * np.radians(theta))


def on_sky(night: Observation, separation: float, position_angle: float) -> complex:
    return polar(separation / night.pixel_scale, position_angle + 90)


def along(position_angle: float, length: float, width: float, place: complex) -> bool:
    turned = place / polar(1, position_angle + 90)
    return abs(turned.real) < length and abs(turned.imag) < width


def beta_pic() -> RealSky:
    parts = ("cube_cen", "derot_angles", "psf")
    arrays = (fits.getdata(folder() / "betapic" / f"naco_betapic_{part}.fits") for part in parts)
    return RealSky(Observation(*arrays, pixel_scale=0.02719), (polar(16.64, 300.39),))


def empty_beta_pic() -> RealSky:
    night = beta_pic().night
    return RealSky(with_source(night, polar(16.64, 300.39), -731))


def kappa_and() -> RealSky:
    with warnings.catch_warnings(action="ignore"):  # its headers have a BLANK for floats
        files = [fits.getdata(path, header=True) for path in sorted(folder().glob("kappa*/*.fits"))]
    cube = np.array([frame for frame, _ in files])
    angles = [header["PA"] + header["ROTPOSN"] - header["INSTANGL"] for _, header in files]
    night = Observation(cube, angles, fwhm=5, pixel_scale=files[0][1]["PIXSCALE"])
    return RealSky(night, (polar(91.5, 50.65 + 90),))


def nircam(star: str) -> RealSky:
    """AU Mic's disk keeps it from serving as a reference."""
    roles = dict.fromkeys(NIRCAM_STARS, "reference") | {"V-AU-MIC": "acquisition"}
    night = _read("jwst/nircam", roles=roles | {star: "science"})
    if star == "V-AU-MIC":
        return RealSky(night, (on_sky(night, 3.38, 162),), partial(along, 128.7, 130, 8))
    return RealSky(night, (on_sky(night, 9.083, 218.15),) * (star == "G-7-34"))


def miri() -> RealSky:
    night = _read("jwst/miri")
    return RealSky(night, (on_sky(night, 7.1, 307.3),), partial(along, 104, 18, 6))


def roman(epoch: int) -> RealSky:
    path = folder() / "roman"
    with fits.open(path / f"HLC_scistar_coadd_epoch0{epoch}.fits") as hdus:
        cube = hdus[0].data.astype(float)
        angles = -hdus["ROLLS"].data
        scale = hdus[0].header["PIX_AS"]
    psf = fits.getdata(path / "HLC_scistar_unocc_PSF_model.fits")
    reference = fits.getdata(path / f"HLC_refstar_coadd_epoch0{epoch}.fits")
    night = Observation(cube, angles, psf, cube_ref=reference[None], pixel_scale=scale)
    east, north = ROMAN_PLANET[epoch]
    return RealSky(night, (complex(-east, north) / 1000 / scale,))


SKIES = {
    "beta Pic": beta_pic,
    "empty beta Pic": empty_beta_pic,
    "kappa And": kappa_and,
    "AU Mic": partial(nircam, "V-AU-MIC"),
    "HIP 17695": partial(nircam, "HIP17695"),
    "G 7-34": partial(nircam, "G-7-34"),
    "2MJ0944": partial(nircam, "2MJ0944"),
    "HD 106906": miri,
    "Roman 1": partial(roman, 1),
    "Roman 3": partial(roman, 3),
}


@cache
def real_sky(name: str) -> RealSky:
    return SKIES[name]()


def template(night: Observation) -> tuple[np.ndarray, float]:
    """Return the PSF, centred and normalised as in VIP, and its FWHM."""
    with warnings.catch_warnings(action="ignore"):
        psf = prepare_psf(night.psf, night.fwhm, max(night.cube.shape))
    return psf.image, psf.fwhm


def star_of(night: Observation) -> np.ndarray:
    """Return the star's (x, y) in each frame."""
    count, height, width = night.cube.shape
    given = (width // 2, height // 2) if night.star_xy is None else night.star_xy
    return np.broadcast_to(given, (count, 2))


def with_source(
    night: Observation, place: complex, flux: float, blur: float = 0, psf: np.ndarray | None = None
) -> Observation:
    """Add one at an offset x + iy, perhaps blurred by a σ in pixels; it may be off the frame."""
    psf = template(night)[0] if psf is None else psf
    psf = ndimage.gaussian_filter(np.pad(psf, round(4 * blur)), blur)
    rows, columns = np.indices(night.cube.shape[1:]) + len(psf) // 2
    cube = night.cube.astype(np.float32)
    for frame, angle, (x, y) in zip(cube, night.angle_list, star_of(night), strict=True):
        at = place / polar(1, angle) + complex(x, y)
        passed = 1
        if np.shape(night.transmission) == frame.shape:
            pixel = [[at.imag], [at.real]]
            passed = ndimage.map_coordinates(night.transmission, pixel, order=1, mode="nearest")
        places = [rows - at.imag, columns - at.real]
        frame += flux * passed * ndimage.map_coordinates(psf, places, order=5)
    return _with(night, cube=cube)


def saturated(night: Observation, ceiling: float) -> Observation:
    return _with(night, cube=np.minimum(night.cube, ceiling))


def shifted(night: Observation, x: float, y: float) -> Observation:
    """Move the star, and say nothing of it."""
    moved = [ndimage.shift(each, (y, x), order=5, mode="nearest") for each in night.cube]
    return _with(night, cube=np.array(moved))


def cropped(night: Observation, rim: int) -> Observation:
    part = np.s_[..., rim:-rim, rim:-rim]
    fields = {"cube": night.cube[part]}
    if night.cube_ref is not None:
        fields["cube_ref"] = night.cube_ref[part]
    if night.star_xy is not None:
        fields["star_xy"] = night.star_xy - rim
    if np.shape(night.transmission) == night.cube.shape[1:]:
        fields["transmission"] = night.transmission[part]
    return _with(night, **fields)


def with_frames(night: Observation, chosen: np.ndarray) -> Observation:
    return _with(night, cube=night.cube[chosen], angle_list=night.angle_list[chosen] * units.deg)


def with_psf_cut(night: Observation, across: float) -> Observation:
    """Cut the PSF to the odd side nearest to so many FWHM."""
    psf, fwhm = template(night)
    rim = max(len(psf) // 2 - int(across * fwhm / 2), 0)
    return _with(night, psf=psf[rim : len(psf) - rim, rim : len(psf) - rim], fwhm=fwhm)


def with_psf_stretched(night: Observation, factor: float) -> Observation:
    psf, fwhm = template(night)
    if night.psf is None:
        return _with(night, fwhm=fwhm * factor)
    places = (np.indices(psf.shape) - len(psf) // 2) / factor + len(psf) // 2
    return _with(night, psf=ndimage.map_coordinates(psf, places, order=5), fwhm=fwhm * factor)


def blur_for(fwhm: float, widening: float) -> float:
    """Return the σ that makes a source so many times as wide as the PSF."""
    return SIGMA_PER_FWHM * fwhm * np.sqrt(widening**2 - 1)


def _with(night: Observation, **fields: object) -> Observation:
    own = {name: value for name, value in vars(night).items() if name[0] != "_"}
    return Observation(**own | {"angle_list": night.angle_list * units.deg} | fields)


def _read(name: str, **options: object) -> Observation:
    with warnings.catch_warnings(action="ignore", category=vip_rsm.RSMWarning):
        return vip_rsm.read_observation(folder() / name, verbose=False, **options)
