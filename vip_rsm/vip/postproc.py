"""The RSM map in VIP's object interface."""

import json
import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dataclass_builder import dataclass_builder

from ..detection.params import RSM_Params
from ..detection.result import RSMResult
from ..detection.rsm import rsm
from ..detection.snr import snr_map
from ..observation.observation import Observation

with warnings.catch_warnings():  # importing VIP changes the filters
    from vip_hci.objects import Dataset
    from vip_hci.objects.postproc import PostProc, Session

_FROM_DATASET = ("cube", "angle_list", "psf", "fwhm")
_SEPARATOR = " + "


@dataclass
class PPRSM(PostProc, RSM_Params):
    """A VIP ``PostProc`` whose fields are a `dataset`, optional `results`, and `rsm`'s options.

    After `run`, ``frame_final`` and ``detection_map`` hold the RSM map and ``result`` its
    `RSMResult`; a ``PPResult`` given as `results` gains a session.
    """

    _algo_name: str = "rsm"
    frame_final: Any = None
    snr_map: np.ndarray | None = None
    detection_map: np.ndarray | None = None
    result: RSMResult | None = None

    def run(
        self, dataset: Dataset | None = None, nproc: int | None = None, verbose: bool | None = None
    ) -> None:
        """Compute the map of `dataset`, or of the one given before."""
        self.dataset: Dataset = self.dataset if dataset is None else dataset
        if self.dataset is None:
            raise ValueError(
                "dataset=None; give a vip_hci Dataset or an Observation to the builder or to run()"
            )
        self.frame_final = self.detection_map = self.snr_map = self.result = None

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
            self.results.register_session(result.map, self._algo_name, scalars)

    def make_snrmap(self) -> None:
        """Set ``snr_map`` to annular PCA's S/N map; that of a probability map means nothing."""
        if self.result is None:
            raise RuntimeError("there is no map yet; call run() first")
        rings = {name: self.result.settings[name] for name in ("min_r", "max_r")}
        rings["spectrum"] = self.result.settings.get("spectrum")
        self.snr_map = snr_map(self._night(), verbose=False, nproc=self.nproc, **rings)
        # VIP's own registration would pick any session whose faint map is within 1e-3 of ours.
        sessions: list[Session] = [] if self.results is None else self.results.sessions
        for session in sessions:
            if session.frame is self.frame_final:
                session.snr_map = self.snr_map

    def _night(self) -> Observation:
        fwhm = self.fwhm if self.dataset.fwhm is None else None
        return Observation(
            self.dataset, fwhm=fwhm, scale_list=self.scale_list, cube_ref=self.cube_ref
        )


RSMBuilder = dataclass_builder(PPRSM)
