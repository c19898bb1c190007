"""64 bytes of floats held in registers: sixteen float32, or eight float64.

numba vectorises long loops only. With `load`, `store`, `total` and the operators ``+ - * /``, the
short loops of our kernels use the processor's full width too. Arrays must be contiguous, and
indices are not checked.
"""

from importlib import import_module
from types import ModuleType

import numba
import numpy as np
from numpy.typing import DTypeLike

from . import checks

SINGLES, DOUBLES = 16, 8


def _implementation() -> ModuleType:
    """Registers need numba's internals, which any release may change."""
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        try:
            registers = import_module(".register_lanes", __package__)
            registers.require_working()
        except Exception as error:
            checks.warn(
                f"vip_rsm's fastest kernels fail with numba {numba.__version__} ({error!r:.200}), "
                "so plain ones stand in. The results are the same, and take many times as long"
            )
        else:
            return registers
    return import_module(".plain_lanes", __package__)


_lanes = _implementation()
load, store, zeros, add_quarters = _lanes.load, _lanes.store, _lanes.zeros, _lanes.add_quarters
total, if_less, if_opposite = _lanes.total, _lanes.if_less, _lanes.if_opposite


@numba.njit(inline="always")
def aligned_zeros(rows: int, columns: int, dtype: DTypeLike) -> np.ndarray:
    """Return a matrix that starts on a cache line."""
    buffer = np.zeros(rows * columns + SINGLES, dtype)
    skip = -np.intp(buffer.ctypes.data) % 64 // buffer.itemsize
    return buffer[skip : skip + rows * columns].reshape(rows, columns)
