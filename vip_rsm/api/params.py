"""VIP's habit of passing a function's arguments as one object."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import ParamSpec, TypeVar

from numpy.typing import ArrayLike

from ..core.docstrings import documented
from ..core.tables import Scale
from ..data.night.observation import Frames
from ..data.night.spectra import Spectrum
from ..paper.settings import ChainOptions, PatchOptions
from ..paper.techniques.registry import Techniques

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


@documented
@dataclass
class RSM_Params:
    """The arguments of `rsm` as one object, for its `algo_params`, in the manner of VIP.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm, verbose, techniques, min_r, max_r, crop, noise, noise_scope, flux}
    {estimator, n_switches, collapse, pixel_scale, star_flux, nproc}
    full_output : bool
        Return an `RSMResult`, and not only its map.
    {spectrum, scale_list, cube_ref}

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> params = vip_rsm.RSM_Params(*data.inputs, verbose=False, techniques="klip")
    >>> vip_rsm.rsm(algo_params=params).shape
    (41, 41)
    """

    cube: Frames | None = None
    angle_list: ArrayLike | None = None
    psf: ArrayLike | None = None
    fwhm: float | None = None
    verbose: bool = True
    techniques: Techniques | None = None
    min_r: int | None = None
    max_r: int | None = None
    crop: int | None = None
    noise: str = PatchOptions.noise
    noise_scope: str = PatchOptions.noise_scope
    flux: str = PatchOptions.flux
    estimator: str = ChainOptions.estimator
    n_switches: float = ChainOptions.n_switches
    collapse: str = ChainOptions.collapse
    pixel_scale: Scale | None = None
    star_flux: float | None = None
    nproc: int | None = None
    full_output: bool = False
    _: KW_ONLY
    spectrum: Spectrum | None = None
    scale_list: ArrayLike | None = None
    cube_ref: ArrayLike | None = None


def with_algo_params(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Let the keyword `algo_params` supply every argument that is left at its default."""

    @functools.wraps(function)
    def merged(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
        params = kwargs.get("algo_params")
        if params is None:
            return function(*args, **kwargs)
        if not isinstance(params, RSM_Params):
            raise TypeError(f"algo_params is a {type(params).__name__}; it must be an RSM_Params")
        call = inspect.signature(function).bind(*args, **kwargs)
        for item in fields(RSM_Params):
            value = call.arguments.get(item.name, item.default)
            if type(value) is type(item.default) and value == item.default:
                call.arguments[item.name] = getattr(params, item.name)
        return function(*call.args, **call.kwargs)

    merged.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return merged
