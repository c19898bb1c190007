"""β Pictoris with VLT/NACO (Absil et al. 2013), as binned for VIP's tutorials."""

import os
from pathlib import Path

from ..core.docstrings import documented
from ..core.geometry import half_size
from ..data.optics.psf_preparation import prepare_psf
from ..io.data_files import cache_folder, supplied
from ..io.fits_input import read_array
from ..model.source import Source
from .example import Example

URL = "https://github.com/vortex-exoplanet/VIP_extras/raw/master/datasets/"
FILES = ("naco_betapic_cube_cen.fits", "naco_betapic_derot_angles.fits", "naco_betapic_psf.fits")
PLANET = Source(r=16.64, theta=300.39, flux=731.0)  # VIP's NEGFC simplex, 10 components


@documented
def beta_pic(*, url: str = URL) -> Example:
    """Return the real β Pictoris sequence: 61 frames of 101 × 101 pixels in L'.

    The files are read from the folder named by the environment variable ``VIP_RSM_DATA``, or
    from its sub-folder ``betapic``. Without that variable, they are downloaded once from `url`
    into ``$XDG_CACHE_HOME/vip_rsm`` (by default ``~/.cache/vip_rsm``).

    Parameters
    ----------
    url : str, optional
        The address of the folder with the files.

    Returns
    -------
    Example
        With the arrays, the known planet, and ``observation``.

    Raises
    ------
    OSError
        If the files cannot be had; the message says how to supply them.

    Examples
    --------
    >>> import vip_rsm
    >>> vip_rsm.datasets.beta_pic().cube.shape  # doctest: +SKIP
    (61, 101, 101)
    """
    cube, angles, raw_psf = (read_array(_locate(name, url)) for name in FILES)
    psf = prepare_psf(raw_psf, None, half_size(cube.shape))
    cube, angles = cube.astype("float32"), angles.astype(float).ravel()
    return Example(
        "β Pic (VLT/NACO)", cube, angles, psf.image, psf.fwhm, 0.02719, 764939.6, [PLANET]
    )


def _locate(name: str, url: str) -> Path:
    if path := supplied(name, "betapic"):
        return path
    if folder := os.environ.get("VIP_RSM_DATA"):
        raise FileNotFoundError(
            f"VIP_RSM_DATA={folder!r} has no {name}; put it there from {url}, or unset the "
            "variable to download it"
        )
    return _downloaded(f"{url.rstrip('/')}/{name}", cache_folder() / name)


def _downloaded(url: str, path: Path) -> Path:
    import pooch

    try:
        read_array(pooch.retrieve(url, None, path.name, path.parent))
    except (OSError, ValueError) as error:
        path.unlink(missing_ok=True)  # an error page must not be cached
        raise OSError(
            f"could not download {url} ({error}). Copy {', '.join(FILES)} into a folder and set "
            "VIP_RSM_DATA to it, or use datasets.simulate(), which needs no network"
        ) from error
    return path
