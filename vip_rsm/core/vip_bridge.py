"""Calls into VIP that leave no trace in the caller's process."""

import importlib
import inspect
import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from types import ModuleType

from .parallel import single_blas_thread

# Our own derotation serves every technique, so VIP's is made as cheap as it can be.
NO_DEROTATION = {
    "imlib": "skimage",
    "interpolation": "nearneig",
    "collapse": "mean",
    "full_output": True,
    "verbose": False,
}
_INSTEAD = {
    "metrics.roc": "roc_curve",
    "metrics.": "contrast_curve, or the limits() of auto_rsm",
    "fm.": "characterize",
}
# Several of VIP's algorithms keep the cube in a module global.
_ONE_CALL_AT_A_TIME = threading.RLock()


@contextmanager
def vip(subpackage: str) -> Iterator[ModuleType]:
    """Yield a subpackage of VIP, silenced; the warning filters that it changes are restored."""
    with _ONE_CALL_AT_A_TIME, warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        module = importlib.import_module(f"vip_hci.{subpackage}")
        warnings.simplefilter("ignore")
        with single_blas_thread():
            try:
                yield module
            except RuntimeError as error:
                if "delta_rot" not in str(error) and "PA threshold" not in str(error):
                    raise
                raise ValueError(
                    "delta_rot leaves a frame without references, as angle_list has too little "
                    "rotation; lower it, as in 'annular-pca:delta_rot=0.1', or use 'pca'"
                ) from None


def refuse_as_algo() -> None:
    """Refuse to serve as VIP's ``algo``, which must return a frame of residual fluxes."""
    frame = inspect.currentframe()
    while frame:
        module = frame.f_globals.get("__name__", "")
        for package, ours in _INSTEAD.items():
            if module.startswith(f"vip_hci.{package}"):
                raise ValueError(
                    f"VIP's {module.rpartition('.')[2]} takes its algo's output for a frame of "
                    f"fluxes, and a detection map is none; use vip_rsm.{ours}"
                )
        frame = frame.f_back
