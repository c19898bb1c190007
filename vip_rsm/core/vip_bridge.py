"""Calls into VIP that leave no trace in the caller's process."""

import importlib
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
            yield module
