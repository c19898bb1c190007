"""The RSM map in VIP's object interface."""

import json
import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dataclass_builder import dataclass_builder
from scipy import special

from ..core import checks
from ..core.docstrings import documented
from ..core.geometry import distance_image
from ..data.night.observation import Observation
from ..paper.snr import masked_snr_map
from ..results.candidates import chance_as_text
from ..results.rsm_result import RSMResult
from .params import RSM_Params
from .rsm import rsm

with warnings.catch_warnings():  # importing VIP changes the filters
    from hciplot import plot_frames
    from vip_hci.objects import Dataset
    from vip_hci.objects.postproc import PostProc

_FROM_DATASET = ("cube", "angle_list", "psf", "fwhm")
_SEPARATOR = " + "


@documented
@dataclass
class PPRSM(PostProc, RSM_Params):
    """The RSM map as one of VIP's ``PostProc`` objects. Make it with `RSMBuilder`, and `run` it.

    Parameters
    ----------
    dataset : vip_hci Dataset or Observation
        The sequence, with its angles and PSF.
    results : vip_hci PPResult
        Gains a session with each run.
    {cube, angle_list, psf, fwhm, verbose, techniques, min_r, max_r, crop, noise, noise_scope, flux}
    {estimator, n_switches, collapse, pixel_scale, star_flux, nproc}
    full_output : bool
        Return an `RSMResult`, and not only its map.
    {spectrum, scale_list, cube_ref}

    Attributes
    ----------
    frame_final, detection_map : ndarray
        The RSM map, after `run`.
    result : RSMResult
        All that the run found.
    snr_map : ndarray
        Set by `make_snrmap`.
    signf : float
        Set by `compute_significance`.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> algorithm = vip_rsm.PPRSM(dataset=data.observation, techniques="klip", verbose=False)
    >>> algorithm.run()
    >>> algorithm.frame_final.shape
    (41, 41)
    """

    _algo_name: str = "rsm"
    frame_final: Any = None
    snr_map: np.ndarray | None = None
    detection_map: np.ndarray | None = None
    result: RSMResult | None = None
    _session = None

    @documented
    def run(
        self, dataset: Dataset | None = None, nproc: int | None = None, verbose: bool | None = None
    ) -> None:
        """Compute the map.

        Parameters
        ----------
        dataset : vip_hci Dataset or Observation
            By default the one that was given before.
        {nproc, verbose}
        """
        self.dataset: Dataset = self.dataset if dataset is None else dataset
        if self.dataset is None:
            raise ValueError(
                "dataset=None; give a vip_hci Dataset or an Observation to the builder or to run()"
            )
        self.frame_final = self.detection_map = self.snr_map = self.result = None
        self.signf: Any = None

        options = {
            f.name: getattr(self, f.name) for f in fields(RSM_Params) if f.name not in _FROM_DATASET
        }
        given = {"nproc": nproc, "verbose": verbose, "full_output": True}
        options |= {name: value for name, value in given.items() if value is not None}
        if isinstance(self.techniques, str):  # as a session stores them
            options["techniques"] = self.techniques.split(_SEPARATOR)
        if isinstance(self.spectrum, str) and self.spectrum.startswith("{"):
            options["spectrum"] = json.loads(self.spectrum)
        result = rsm(self._night(), **options)
        assert isinstance(result, RSMResult)
        self.result, self.frame_final, self.detection_map = result, result.map, result.map

        if self.results is not None:
            # Sessions go into FITS headers, which hold scalars only.
            scalars = {k: value for k, value in result.settings.items() if value is not None}
            scalars |= {
                k: float(np.mean(scalars[k])) for k in ("fwhm", "star_flux") if k in scalars
            }
            if "spectrum" in scalars:
                scalars["spectrum"] = json.dumps(scalars["spectrum"])
            scalars["techniques"] = _SEPARATOR.join(map(str, scalars["techniques"]))
            self._register(result.map, scalars)

    @documented
    def make_snrmap(
        self,
        approximated: bool = False,
        plot: bool = False,
        known_sources: Any = None,
        nproc: int | None = None,
    ) -> None:
        """Set ``snr_map`` to annular PCA's S/N map; that of a probability map means nothing.

        Parameters
        ----------
        approximated : bool
            Has no effect, as the exact map is quick.
        plot : bool
            Show the map.
        known_sources : list of (y, x)
            Pixels of sources to leave out of the noise.
        {nproc}
        """
        settings, night = self._finished().settings, self._night()
        options: dict[str, Any] = {
            name: settings.get(name) for name in ("min_r", "max_r", "spectrum")
        }
        options |= {"verbose": False, "nproc": nproc or self.nproc}
        self.snr_map = masked_snr_map(night, known_sources, **options)
        # VIP's own registration would pick any session whose faint map is within 1e-3 of ours.
        if self.results is not None and self._session is not None:
            self._session.snr_map = self.snr_map
        if plot:
            plot_frames(self.snr_map, colorbar=True, title="S/N map")

    @documented
    def compute_significance(self, source_xy: Any = None) -> None:
        """Set ``signf`` to the Gaussian σ of the false-alarm probability at a place.

        That allows for the whole frame, so noise's highest peak has about 0. Beyond 2.7 it is
        extrapolated, and it stops at 37.

        Parameters
        ----------
        source_xy : (float, float)
            The pixel. By default the most significant one.
        """
        result = self._finished()
        near = result.searched
        if source_xy is not None:
            x, y = checks.position("source_xy", source_xy)
            near = near & (distance_image(near.shape, x, y) <= result._fwhm / 2)
        if not near.any():
            raise ValueError(f"source_xy={source_xy!r} was not searched")
        chance = result.false_alarm_probability[near].min()
        self.signf = max(0.0, float(-special.ndtri(max(chance, 1e-300))))
        print(
            f"{self.signf:.1f} sigma detection (false-alarm probability {chance_as_text(chance)})"
        )

    def _finished(self) -> RSMResult:
        if self.result is None:
            raise RuntimeError("there is no map yet; call run() first")
        return self.result

    def _register(self, image: np.ndarray, parameters: dict[str, Any]) -> None:
        # On loading, VIP merges frames that agree within 1e-3. An unsearched corner parts them.
        while any(
            each.frame.shape == image.shape and np.allclose(np.abs(each.frame), image, atol=1.5e-3)
            for each in self.results.sessions
        ):
            image = image.copy()
            image[0, 0] += 2e-3
        self.results.register_session(image, self._algo_name, parameters)
        self._session = self.results.sessions[-1]

    def _night(self) -> Observation:
        fwhm = self.fwhm if self.dataset.fwhm is None else None
        return Observation(
            self.dataset, fwhm=fwhm, scale_list=self.scale_list, cube_ref=self.cube_ref
        )


RSMBuilder = dataclass_builder(PPRSM)
RSMBuilder.__doc__ = """Builds a `PPRSM` in VIP's manner: give its fields, and call ``build()``.

Examples
--------
>>> import vip_rsm
>>> night = vip_rsm.datasets.simulate(size=41, n_frames=12).observation
>>> vip_rsm.RSMBuilder(dataset=night, techniques=["klip-fm"]).build().techniques
['klip-fm']
"""
