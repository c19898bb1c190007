"""A spectral template from a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.table import QTable

from ..data.night.fields import guessed_microns
from ..data.night.spectra import Spectrum
from .arrays import Name
from .columns import CONTRASTS, FLUXES, WAVELENGTHS
from .fits_input import is_fits, split_extension
from .series import read_series
from .text_tables import decoded, read_ecsv


def read_spectrum(name: Name) -> QTable:
    """Read a table whose columns are named, or else are the wavelength and the flux."""
    path, _ = split_extension(name)
    if is_fits(path):
        return QTable.read(path)
    if (text := decoded(path)).startswith("# %ECSV"):
        return QTable(read_ecsv(path, text))
    for wanted in (CONTRASTS, FLUXES):
        try:
            grid, values = (read_series(path, 0, each) for each in (WAVELENGTHS, wanted))
            break
        except ValueError:  # the columns' names do not tell
            continue
    else:
        grid, values = (read_series(f"{path}[{column}]", 0, FLUXES) for column in (0, 1))
    if grid.shape != values.shape or np.array_equal(np.asarray(grid), np.asarray(values)):
        raise ValueError(f"{name} needs a column of wavelengths and one of fluxes, equally long")
    wavelengths = grid if hasattr(grid, "unit") else guessed_microns(grid)
    return QTable({"wavelength": wavelengths, wanted.noun: values})


def named_templates(words: Sequence[str]) -> list[str] | dict[str, Spectrum]:
    """Return the argument `spectrum` for names, temperatures and files."""
    if not any(Path(word).is_file() for word in words):
        return list(words)
    return {Path(w).name: read_spectrum(w) if Path(w).is_file() else w for w in words}
