"""Parameters that many public functions share, described once and shown in each one's help.

In a docstring, a line such as ``{psf, fwhm}`` stands for those entries of `SHARED`. Defaults are
taken from the signature, so that they cannot go out of date.
"""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

Public = TypeVar("Public", bound=Callable)

SHARED = """
cube : array_like, Observation or vip_hci Dataset
    The frames, as (time, y, x) or (wavelength, time, y, x), with the star at pixel
    ``(nx // 2, ny // 2)``. An `Observation` brings its angles, PSF and all else with it; arguments
    that you give as well override those.
angle_list : array_like or Quantity
    VIP's derotation angles, in degrees. **With the wrong sign, planets vanish**: if one is
    missing, try ``-angle_list``.
psf : array_like
    An image of the unocculted star, raw or normalised, or a stack of such exposures. Without it, a
    Gaussian of width `fwhm` stands in.
fwhm : float
    The PSF's full width at half maximum, in pixels. By default it is fitted to `psf`.
verbose : bool
    Show progress bars.
min_r : int
    The innermost ring to search, in pixels from the star. By default about one FWHM.
max_r : int
    The outermost ring to search, in pixels. By default near the edge of the frames.
spectrum : str, float, array_like, Table, or a list or dict of these
    For a 4-D cube, the spectrum to look for: "flat" (equal counts in all channels, the default),
    "stellar" (equal contrast), "methane", a temperature in K, the counts in each channel, or a
    table with ``wavelength`` and ``flux`` or ``contrast``. Maps take a list too, and use the best
    at each pixel. Fluxes are means over the channels.
scale_list : array_like
    For a 4-D cube, VIP's scale factors: the longest wavelength divided by each channel's.
cube_ref : array_like
    Frames of reference stars, on the same pixels as `cube`.
pixel_scale : float or Quantity
    Arcseconds per pixel. With it, tables gain ``separation`` and ``position_angle``.
star_flux : float
    The star's counts within an aperture one FWHM across. With it, tables gain ``contrast``.
nproc : int
    The number of cores to use; by default all. Results do not depend on it.
overwrite : bool
    Replace a file that exists.
technique : Technique or str
    How to subtract the speckles: a technique, or its name and options as in "klip-fm:ncomp=10".
techniques : list of Technique or str
    The ways to subtract the speckles, whose residuals are stacked in time. By default
    ``["nmf", "llsg", "klip-fm"]``, less any that cannot use this sequence.
crop : int
    The odd side, in pixels, of the patch that is compared with a planet; at most two FWHM. By
    default about one FWHM.
noise : {"auto", "gaussian", "laplacian", "huber", "mixed"}
    The distribution of the residuals. "auto" takes the better of the next two for each ring and
    technique, and "mixed" fits a blend of them.
noise_scope : {"frame", "sequence", "frame-masked", "sector", "temporal"}
    Where the noise's mean and variance are measured. In that order: round the ring, in each frame;
    round the ring, in all frames; in each frame, leaving out the FWHM around the pixel; in all
    frames, from 0.5 to 1.5 FWHM from the pixel; within that FWHM, in the other frames.
flux : {"pixel", "annulus"}
    The planet's assumed flux: the best fit at each pixel, or one value for a whole ring.
estimator : {"forward-backward", "forward", "backward", "smoother"}
    Which steps of the chain inform a probability. "smoother" gives the textbook posterior.
n_switches : float
    How often the chain is expected to enter the planet regime in one ring.
collapse : {"mean", "median", "max"}
    How the frames' probabilities are combined into the map.
detector : str, Detector or callable
    "rsm", "snr", "fmmf" or "auto"; a `Detector` with options; or your own function of
    ``(cube, angle_list, psf, fwhm)``, which returns a map in which sources are positive.
radii : list of float
    Where to inject, in pixels from the star. By default at 2 and 8 FWHM, if the frames allow.
fluxes : list of float, or one list for each radius
    What to inject, in counts within one FWHM. By default five values around the detection limit.
azimuths : int or list of float, default 16
    The number of evenly spaced injections at each radius and flux, or their angles in degrees.
known : list of (r, theta, flux)
    Real companions to subtract first, in pixels, degrees and counts.
mask : list of (x, y), or boolean image
    Places, two FWHM in radius, where nothing is injected or counted.
reverse_angles : bool, default False
    Negate the angles, which smears real sources out and keeps the noise.
executor : concurrent.futures.Executor
    Runs the work elsewhere, such as a Dask client's ``get_executor()``. By default it runs here,
    on `nproc` processes if it is long.
checkpoint : path
    A folder that keeps finished injections, so that the same call resumes. Your own detector is
    recognised by its code, not by the globals or files that it reads: if those change, use a new
    folder.
ncomp : int
    The number of principal components to subtract. By default one for every six frames, up to 20.
delta_rot : float
    How far, in FWHM, a planet must have moved between two frames for one to model the other.
max_frames_lib : int
    The most frames that model a frame. Those nearest in angle are taken.
highpass : float
    Unless 0, frames and PSF are first filtered down to structure about this many FWHM in size.
pixel_noise : bool
    Divide the residuals by each pixel's own noise, before they are derotated.
fm_max_r : int
    The last ring, in pixels, with a forward model. Beyond it the plain PSF is looked for.
asize : int
    The width of the annuli, in pixels. By default one FWHM.
tol : float
    Singular values under this share of the largest are dropped from the fit.
"""
_CAMPAIGN = (
    "azimuths, known, mask, reverse_angles, min_r, max_r, spectrum, scale_list, cube_ref, "
    "executor, nproc, checkpoint, verbose"
)
_ENTRIES = {each.split()[0]: each for each in re.findall(r"^\w.*(?:\n .*)*", SHARED, re.MULTILINE)}


def documented(public: Public) -> Public:
    """Fill in the shared parameters and the defaults of a function's or a class's docstring."""
    if public.__doc__ is None:  # as with python -OO
        return public
    parameters = inspect.signature(public).parameters

    def entries(line: re.Match) -> str:
        return "\n".join(
            _ENTRIES[name] for name in line[1].replace("campaign", _CAMPAIGN).split(", ")
        )

    def with_default(line: re.Match) -> str:
        if (parameter := parameters.get(line[1])) is None or re.search("default|optional", line[0]):
            return line[0]
        if (default := parameter.default) is parameter.empty:
            return line[0]
        plain = isinstance(default, str | int | float)
        return line[0] + (f", default {default!r}".replace("'", '"') if plain else ", optional")

    text = re.sub(r"^\{([\w, ]+)\}$", entries, inspect.cleandoc(public.__doc__), flags=re.MULTILINE)
    public.__doc__ = re.sub(
        r"(?s)^Parameters\n-+\n.*?(?=\n\n\w[\w ]+\n-+\n|\Z)",
        lambda section: re.sub(r"(?m)^(\w+)(?:, \w+)* : .*", with_default, section[0]),
        text,
        count=1,
        flags=re.MULTILINE,
    )
    return public
