"""Spectra in the files that the package species reads."""

from contextlib import ExitStack
from os import PathLike

import numpy as np

from ..core.atomic import atomic_path


def write_species(
    path: str | PathLike,
    wavelengths: np.ndarray,
    fluxes: np.ndarray,
    covariance: np.ndarray,
    label: str,
    covariance_path: str | PathLike | None,
    overwrite: bool,
) -> None:
    """Write three columns of text, by rising wavelength, and the covariance as a square of text."""
    order = np.argsort(wavelengths, kind="stable")
    columns = np.transpose([wavelengths, fluxes, np.sqrt(np.diag(covariance))])[order]
    with ExitStack() as stack:
        partial = stack.enter_context(atomic_path(path, overwrite))
        np.savetxt(partial, columns, "%.8e", header=f"wavelength (um), {label}, error")
        if covariance_path is not None:
            partial = stack.enter_context(atomic_path(covariance_path, overwrite))
            np.savetxt(partial, covariance[np.ix_(order, order)], "%.12e")
