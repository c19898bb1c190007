"""A disk as the extensions and notes of a FITS file, and back."""

from collections.abc import Mapping

import numpy as np

from ..disk.fit import DiskFit
from ..disk.likelihood import Likelihood
from ..disk.waves import Waves
from ..output.saving import Images
from .disk import Disk

MAPS = {"DISK": "image", "DISKERR": "error", "DISKDEC": "deconvolved", "DISKRES": "residuals"}


def stored(disk: Disk) -> tuple[Images, Images, dict[str, object]]:
    """Return the maps, the arrays of the likelihood, and the notes."""
    fit, likelihood, waves = disk._fit, disk._fit.likelihood, disk._fit.likelihood.waves
    arrays = {"DISKPSF": waves.psf, "DISKGRID": np.array([fit.light, fit.passed])}
    for zone, (information, scores) in enumerate(
        zip(likelihood.information, likelihood.scores, strict=True), 1
    ):
        arrays[f"DISKLIKE{zone}"] = np.concatenate([information, scores.view(np.float32)], axis=2)
    notes = {
        "unseen": disk.unseen,
        "grid": [waves.side, waves.inner, waves.outer, waves.frames_fwhm],
        "unit": fit.unit,
        "spectrum": fit.spectrum.tolist(),
    }
    return {name: getattr(disk, field) for name, field in MAPS.items()}, arrays, notes


def restored(
    images: Images, notes: Mapping, star_xy: tuple[float, float], pixel_scale: float | None
) -> Disk:
    zones = [image for name, image in images.items() if name.startswith("DISKLIKE")]
    side, inner, outer, fwhm = notes["grid"]
    likelihood = Likelihood(
        Waves(side, inner, outer, fwhm, images["DISKPSF"]),
        [each[..., :-2].copy() for each in zones],
        [each[..., -2:].copy().view(np.complex64) for each in zones],
    )
    (light, passed), spectrum = images["DISKGRID"], np.array(notes["spectrum"])
    fit = DiskFit(
        likelihood, light, 0 * light, np.empty(0, complex), spectrum, passed, notes["unit"]
    )
    maps = {field: images[name] for name, field in MAPS.items()}
    return Disk(**maps, unseen=notes["unseen"], star_xy=star_xy, pixel_scale=pixel_scale, _fit=fit)
