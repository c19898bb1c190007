"""Fitted sources as the extensions and notes of a FITS file, and back."""

from collections.abc import Mapping

import numpy as np
from astropy.table import QTable

from ..data.sequence import Colours
from ..inference.sources import Sources
from ..output.saving import Images


def stored(sources: Sources) -> tuple[Images, QTable, dict[str, object]]:
    """Return the images, the table SOURCES and the notes."""
    size = sources.covariance.shape[0] * sources.covariance.shape[1]
    images = {
        "COVARIANCE": sources.covariance.reshape(size, size),
        "LIGHTCURVES": sources.light_curves,
    }
    table = QTable({name: getattr(sources, name) for name in ("r", "theta", "flux")})
    table["flags"] = np.array(sources.flags, str)
    colours = [None if each is None else np.asarray(each).tolist() for each in sources.colours]
    notes = {"colours": colours, "frames": sources.light_curves.shape[1]}
    notes |= {"extents": sources.extents.tolist(), "psf": sources.psf.tolist()}
    return images if size else {}, table, notes


def restored(images: Images, table: np.recarray, notes: Mapping) -> Sources:
    total, *arrays = notes["colours"]
    colours = Colours._make([total, *(None if each is None else np.array(each) for each in arrays)])
    count, width = len(table), len(colours.numbers)
    r, theta, flux = (np.array(table[n], float) for n in ("r", "theta", "flux"))
    return Sources(
        r,
        theta,
        flux.reshape(count, width),
        images.get("COVARIANCE", np.empty(0)).reshape((count, 2 + width) * 2),
        images.get("LIGHTCURVES", np.empty((0, notes["frames"]))),
        [str(each) for each in table["flags"]],
        colours,
        np.reshape(notes.get("extents", np.zeros(4 * count)), (count, 2, 2)),  # since format 6
        np.array(notes.get("psf", [])),
    )
