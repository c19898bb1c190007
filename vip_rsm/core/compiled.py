"""The decorators of numba kernels.

A first search compiles about ten. They allocate nothing and take no slices, as each of those
costs the compiler as long as a whole loop.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable)


def kernel(function: Function) -> Function:
    """Compile `function` on first use, free of the GIL, and cache it on disk if possible."""
    # Reordered sums let loops vectorise; NaN and infinity keep their meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True  # which nothing calls
    try:
        return cast(Function, numba.njit(function, cache=True, **options))  # type: ignore[call-overload]
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(Function, numba.njit(function, **options))  # type: ignore[call-overload]


def inlined(function: Function) -> Function:
    """Make `function` a part of each kernel that calls it, in place of compiling it by itself."""
    return cast(Function, numba.njit(function, inline="always"))  # type: ignore[call-overload]
