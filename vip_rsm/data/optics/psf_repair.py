"""One raw exposure of the star made fit to be a template, or the reason why it cannot be."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...core.geometry import distance_image
from ...core.robust import robust_rms
from ..pixels.defects import thick

OUTLIER = 0.1  # of the peak, by which a hot or dead pixel misses what its neighbours predict
MAX_OUTLIERS = 50
FAINTEST_PEAK = 5.0  # σ of one pixel
# A PSF's own wings, as a share of its peak, stay under WINGS / (r / FWHM)³. A background
# under NEGLIGIBLE changes fluxes by less than 2 %.
WINGS = 0.35
NEGLIGIBLE = 0.0025
PLATEAU = 0.012  # the most by which the wings of a poorly corrected PSF exceed a power law
_SMOOTHNESS = 4  # power of the Laplacian whose energy a repair makes least


class Repaired(NamedTuple):
    """An `image` with its peak near `x`, `y`, and what was wrong with it."""

    image: np.ndarray
    x: int
    y: int
    faults: list[str]


def repaired(image: np.ndarray) -> Repaired | None:
    """Remove a background, hot pixels, holes and clipping; return None if no star is there."""
    holes = ~np.isfinite(image)
    if holes.mean() > 0.9:
        return None
    if min(image.shape) <= 5 and not holes.any():  # all core: there is nothing to compare it with
        y, x = divmod(int(image.argmax()), image.shape[1])
        return Repaired(image, x, y, []) if image.max() > max(image.min(), 0) else None
    image = _inpainted(image, holes)
    smooth = ndimage.gaussian_filter(ndimage.median_filter(image, 3), 0.5)  # without hot pixels
    floor = float(np.percentile(smooth, 10))
    y, x = divmod(int(smooth.argmax()), smooth.shape[1])
    height = smooth[y, x] - floor
    regions, _ = ndimage.label(smooth - floor > height / 2)
    fwhm = max(2, 2 * math.sqrt(np.count_nonzero(regions == regions[y, x]) / math.pi))
    radius = distance_image(image.shape, x, y)
    noise = _noise(image, radius > 2 * fwhm)
    height = max(height, np.sort(image[radius < 1.5])[-2] - floor)  # the median blunts a narrow one
    if not height > FAINTEST_PEAK * noise / max(1, fwhm / 3) or not smooth[y, x] > floor:
        return None

    faults = []
    if (holes & (radius <= fwhm)).any():
        faults.append("NaN in its core, which was interpolated")
    # Away from the core a cosmic ray stands out, however many pixels it has.
    spikes = np.abs(image - ndimage.median_filter(image, 5)) > max(height / 3, 10 * noise)
    spikes &= radius > 1.2 * fwhm
    image = _inpainted(image, holes | spikes)
    clipped = _clipped(image, radius <= 2 * fwhm, holes, floor)
    if clipped.any():
        faults.append("a flat, saturated core, which was rebuilt from its flanks")
    outliers = spikes | _outliers(
        image, holes | spikes | clipped, radius / fwhm, height, noise, fwhm
    )
    if outliers.any():
        faults.append(f"{np.count_nonzero(outliers)} hot or dead pixel(s), which were interpolated")
    image = _inpainted(image, holes | clipped | outliers)
    height = image[radius < 1.5].max() - floor
    if background := _background(image, radius / fwhm, holes, height, noise):
        faults.append(
            f"a background of {background / height:.1%} of its peak, which was subtracted"
        )
    return Repaired(image - background, x, y, faults)


def _noise(image: np.ndarray, outside: np.ndarray) -> float:
    curvature = np.abs(np.diff(image, 2, axis=1))[outside[:, 1:-1]]
    return float(robust_rms(curvature)) / math.sqrt(6) if curvature.size > 8 else 0.0


def _background(
    image: np.ndarray, radius: np.ndarray, holes: np.ndarray, height: float, noise: float
) -> float:
    """Return the level of the outskirts, unless the PSF's own wings or noise can explain it."""
    start = min(np.percentile(radius[~holes], 75), 6)
    outskirts = (radius >= start) & ~holes
    # Padding is not sky: look inside it.
    if np.mean(image[outskirts] == 0) > 0.9 and _is_padded(image):
        return _background(image, radius, holes | (image == 0), height, noise)
    level = float(np.median(image[outskirts]))
    limit = max(NEGLIGIBLE * height, 4 * noise / math.sqrt(np.count_nonzero(outskirts)))
    reach = max(np.median(radius[outskirts]), 0.1)
    beyond_wings = not -limit <= level <= max(limit, WINGS * height / reach**3)
    inside = (radius >= 0.75 * start) & (radius < start) & ~holes
    if reach < 3.5 and inside.any():
        # In a small image the wings reach the edge: take them as a power law through a ring inside.
        drop = max(float(np.median(image[inside])) - level, 0)
        level -= drop / ((reach / np.median(radius[inside])) ** 3 - 1)
        beyond_wings |= reach > 2 and level > max(limit, PLATEAU * height)
    return level if beyond_wings else 0.0


def _is_padded(image: np.ndarray) -> bool:
    """Say whether the pixels that are not 0 fill a rectangle."""
    filled = image != 0
    return bool(filled[np.ix_(filled.any(axis=1), filled.any(axis=0))].all() and not filled.all())


def _clipped(image: np.ndarray, near: np.ndarray, holes: np.ndarray, floor: float) -> np.ndarray:
    """Return the top of the core if it is much lower than its flanks say it should be."""
    top = image[near & ~holes].max(initial=floor) - floor
    plateau = ndimage.binary_fill_holes(near & (image - floor > 0.95 * top))
    if plateau.sum() >= 3:
        rebuilt = _inpainted(image, plateau | holes)[plateau].max() - floor
        tied = np.count_nonzero(image[plateau] - floor == top) > 4  # more than symmetry explains
        if tied or rebuilt > 1.1 * top:
            return plateau
    return np.zeros_like(near)


def _outliers(
    image: np.ndarray,
    unknown: np.ndarray,
    radius: np.ndarray,
    height: float,
    noise: float,
    fwhm: float,
) -> np.ndarray:
    # The narrower a core, the less its pixels can be predicted from their neighbours.
    tolerance = np.where(radius < 1.5, max(OUTLIER, 5 * (1.6 / fwhm) ** 4), OUTLIER)
    tolerance = np.maximum(tolerance * height, 10 * noise)
    found = np.zeros_like(unknown)
    for _ in range(MAX_OUTLIERS):
        miss = np.abs(_roughness(_inpainted(image, unknown | found)))
        miss[miss < tolerance] = 0
        if not miss.any():
            break
        found.flat[miss.argmax()] = True
    return found


def _kernel() -> np.ndarray:
    impulse = np.pad(np.ones((1, 1)), _SMOOTHNESS)
    for _ in range(_SMOOTHNESS):
        impulse = ndimage.laplace(impulse, mode="constant")
    return impulse / impulse[_SMOOTHNESS, _SMOOTHNESS]


_KERNEL = _kernel()


def _roughness(image: np.ndarray) -> np.ndarray:
    """Return each pixel less the value that would make the image smoothest."""
    return ndimage.correlate(image, _KERNEL, mode="reflect")


def _inpainted(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Fill holes as smoothly as possible; those that reach the edge get the outskirts' level."""
    if not holes.any():
        return image
    regions, _ = ndimage.label(thick(holes))
    rim = np.pad(np.zeros(np.subtract(holes.shape, 2), bool), 1, constant_values=True)
    outer = (regions > 0) & np.isin(regions, regions[rim])
    border = ndimage.binary_dilation(outer | rim) & ~holes
    level = np.median(image[border]) if border.any() else 0
    image = np.where(holes, level, image)
    rows, columns = np.nonzero(holes & ~outer)
    if 0 < len(rows) <= 2000:
        far = 2 * _SMOOTHNESS + 1  # the index of a border of zeros
        dy, dx = ((np.subtract.outer(a, a) + _SMOOTHNESS).clip(-1, far) for a in (rows, columns))
        coupling = np.pad(_KERNEL, (0, 1))[dy, dx]
        image[rows, columns] -= np.linalg.solve(coupling, _roughness(image)[rows, columns])
    return image
