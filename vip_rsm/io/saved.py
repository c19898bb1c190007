"""The results and likelihood cubes that this or an earlier release saved."""

import json
import re
from os import PathLike
from pathlib import Path
from typing import Any

from ..core.docstrings import documented
from ..noise.false_alarms import FalseAlarms
from ..output.saving import FORMAT
from ..paper.likelihoods import LikelihoodCube
from ..paper.techniques.base import Technique
from ..paper.techniques.registry import as_technique
from ..results import stored_disk, stored_sources
from ..results.auto_result import AutoResult
from ..results.provenance import Provenance
from ..results.rsm_result import RSMResult
from .fits_input import opened


@documented
def load(path: str | PathLike) -> Any:
    """Read back a result that this or any earlier release saved.

    Parameters
    ----------
    path : path
        The FITS file.

    Returns
    -------
    RSMResult, AutoResult or LikelihoodCube
        Whichever was saved.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     vip_rsm.auto_rsm(data.observation, verbose=False).save(f"{folder}/map.fits")
    ...     vip_rsm.load(f"{folder}/map.fits").score.shape
    (41, 41)
    """
    with opened(Path(path).expanduser()) as hdus:
        header = hdus[0].header
        if "RSMKIND" not in header:
            raise ValueError(f"{path} was not saved by vip_rsm: it has no RSMKIND keyword")
        if header["RSMFORM"] > FORMAT:
            raise ValueError(
                f"{path} has format {header['RSMFORM']} and this release reads up to {FORMAT}; "
                "upgrade vip_rsm"
            )
        if "NOTES" not in hdus:
            raise ValueError(f"{path} is truncated: its last extension, NOTES, is missing")
        for hdu in hdus:
            if "DATASUM" in hdu.header and not hdu.verify_datasum():
                raise ValueError(f"{path} is damaged: the data of {hdu.name} fail their checksum")
        notes = json.loads(hdus["NOTES"].data["JSON"][0])
        images = {h.name: h.data.astype(h.data.dtype.newbyteorder("=")) for h in hdus if h.is_image}
        sources = None  # which are stored since format 4
        if "sources" in notes:
            sources = stored_sources.restored(images, hdus["SOURCES"].data, notes["sources"])

    settings = notes["settings"]
    # Format 1 has neither the star's position nor the observed places: the defaults are right.
    star = tuple(notes["star_xy"]) if "star_xy" in notes else None
    if header["RSMKIND"] == "likelihood":
        observed = images["OBSERVED"].astype(bool) if "OBSERVED" in images else None
        rings = range(notes["rings"][0], notes["rings"][1] + 1)
        maps = images["PRIMARY"], images["FLUX"], images["SNR"]
        return LikelihoodCube(
            _technique(notes["technique"]), rings, *maps, settings, star_xy=star, observed=observed
        )
    flux, snr = (
        {label: images[f"{name}{number}"] for number, label in enumerate(notes["labels"], 1)}
        for name in ("FLUX", "SNR")
    )
    common = images["PRIMARY"], images["SEARCHED"].astype(bool), flux, snr, settings
    more = {"versions": notes["versions"], "star_xy": star, "_best": images.get("TEMPLATE")}
    kept = {name: images[name] for name in ("VIPSNR",) if name in images}
    more["_provenance"] = Provenance(notes.get("report", {}), kept)
    more |= {
        "_false_alarms": notes.get("tail") and FalseAlarms(*notes["tail"]),
        "_sources": sources,
    }
    if header["RSMKIND"] == "auto":
        for name in ("recipe", "budget", "seed"):  # which auto_rsm took until format 5
            settings.pop(name, None)
        if "IGNORED" in images:
            settings["ignore"] = images["IGNORED"].astype(bool)
        more["noise"] = images.get("NOISE")
        if "disk" in notes:
            where = tuple(notes["star_xy"]), settings["pixel_scale"]
            more["disk"] = stored_disk.restored(images, notes["disk"], *where)
        return AutoResult(*common, images["PROBABILITY"], images["SCORE"], **more)
    settings["techniques"] = list(map(_technique, settings["techniques"]))
    more["_joint"] = notes.get("joint", False)
    more |= {f"_{name.lower()}": images.get(name) for name in ("CALIBRATED", "SCORE", "NOISE")}
    return RSMResult(*common, **more)


def is_saved(source: object) -> bool:
    """Say whether this names a file that `load` reads."""
    if not isinstance(source, str | PathLike) or not re.search(r"\.fits?\b", str(source), re.I):
        return False
    with opened(Path(source).expanduser()) as hdus:
        return "RSMKIND" in hdus[0].header


def _technique(text: str) -> Technique | str:
    try:
        return as_technique(text)
    except ValueError:  # its plugin is not installed, which is no reason to refuse the file
        return text
