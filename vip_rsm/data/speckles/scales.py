"""Scale factors measured on the speckles."""

import numpy as np
from scipy import ndimage, optimize

from ...core import checks
from ...core.geometry import annulus, star_pixel
from ..grid import extended

NEAR, FAR = 0.03, 0.1  # change of the logarithm that is tried, with a first guess and without
LEAST_STEP = 0.02  # of that logarithm, under which the speckles cannot tell its sign
PLAINLY = 0.15  # by which another scaling must correlate better to belie the given one
REACH = 70  # pixels from the star, within which they are asked
ALIKE = 0.3  # correlation under which a channel keeps its first guess


def fitted_scales(
    cube: np.ndarray, stars: np.ndarray | None, guess: np.ndarray | None
) -> np.ndarray:
    """Return the factors, the least being 1, that best line each channel up with those before."""
    stars = np.broadcast_to(star_pixel(cube.shape) if stars is None else stars, (len(cube), 2))
    patterns = [_Pattern(frames, star) for frames, star in zip(cube, stars, strict=True)]
    logs = np.zeros(len(cube)) if guess is None else np.log(guess)
    order = np.argsort(logs, kind="stable")
    order = np.roll(order, -int(np.argmax([patterns[index].coefficients.any() for index in order])))
    last, fitted, failed = order[0], logs.copy(), []
    for index in order[1:]:
        step = logs[index] - logs[last]
        reach = FAR if guess is None else NEAR
        found = patterns[last].best_step(patterns[index], step - reach, step + reach)
        fitted[index] = fitted[last] + (step if found is None else found)
        if found is None:
            failed.append(index)
        else:
            last = index
    if len(failed) == len(cube) - 1 or (failed and guess is None):
        raise ValueError(
            f"the channel(s) of cube at index {checks.listed(np.sort(failed))} have no speckles in "
            "common with the others at any scale that was tried; check wavelengths and star_xy"
        )
    if failed:
        checks.warn(
            f"the channel(s) of cube at index {checks.listed(np.sort(failed))} show too few "
            "speckles for a fit, and keep their scale factors"
        )
    return np.exp(fitted - fitted.min())


def require_scaling(cube: np.ndarray, star: np.ndarray, scales: np.ndarray) -> None:
    """Refuse a cube whose speckles plainly do not grow with the wavelength as `scales` say."""
    near = np.argsort(scales, kind="stable")[[len(scales) // 2 - 1, -1 - len(scales) // 4]]
    near = near if len(scales) > 3 else np.array([scales.argmin(), scales.argmax()])
    if (step := np.log(scales[near[1]] / scales[near[0]])) < LEAST_STEP:
        return
    window = tuple(slice(max(0, round(at) - REACH), round(at) + REACH + 1) for at in star[::-1])
    star = star - [window[1].start, window[0].start]

    def likeness(frames: np.ndarray) -> list[float]:
        one, other = (_Pattern(frames[index][:, *window], star) for index in near)
        return [one.likeness(other, sign * step, step) for sign in (1, -1, 0)]

    given, inverted, unscaled = likeness(cube)
    if inverted > max(ALIKE, given + PLAINLY, unscaled):
        raise ValueError(
            "the speckles of cube shrink where wavelengths or scale_list say that they grow. "
            "scale_list is the longest wavelength over each, and both are in the channels' order"
        )
    square = cube.shape[0] == cube.shape[1]
    if square and unscaled > max(ALIKE, given):
        by_time, _, still = likeness(cube.swapaxes(0, 1))
        if by_time > max(ALIKE, still + PLAINLY):
            raise ValueError(
                "the speckles of cube grow along its second axis, so time and wavelength are "
                "swapped; it must be (wavelength, time, y, x), as cube.swapaxes(0, 1) is"
            )


class _Pattern:
    """A channel's mean speckles, each of about unit height."""

    def __init__(self, frames: np.ndarray, star: np.ndarray) -> None:
        mean = np.ma.masked_invalid(frames[:: -(-len(frames) // 32)].astype(float)).mean(axis=0)
        known = ~np.ma.getmaskarray(mean) & (mean.filled(0) != 0)
        image = extended(mean.filled(0), known)
        fine = ndimage.gaussian_filter(image, 0.7) - ndimage.gaussian_filter(image, 2)
        fine /= np.sqrt(ndimage.gaussian_filter(fine**2, 4) + 1e-300)
        self.coefficients = ndimage.spline_filter(
            fine * ndimage.binary_erosion(known, iterations=3)
        )
        self._star, self._half = star, min(*star, *(np.array(mean.shape[::-1]) - 1 - star))

    def best_step(self, other: "_Pattern", low: float, high: float) -> float | None:
        """Return the logarithm of the magnification of `other` that matches these speckles."""

        def unlikeness(step: float) -> float:
            return -self.likeness(other, step, max(-low, high))

        steps = np.linspace(low, high, 21)
        if (best := int(np.argmin(list(map(unlikeness, steps))))) in (0, len(steps) - 1):
            return None
        bounds = steps[best - 1], steps[best + 1]
        found = optimize.minimize_scalar(unlikeness, bounds=bounds, options={"xatol": 1e-6})
        return float(found.x) if -found.fun > ALIKE else None

    def likeness(self, other: "_Pattern", step: float, widest: float) -> float:
        """Return the correlation for one such logarithm, on pixels that serve the `widest`."""
        pixels = annulus(3, min(self._half, other._half, 100) * np.exp(-widest / 2) - 3)
        offsets = np.array([pixels.dy, pixels.dx], float)
        a, b = self._read(offsets * np.exp(step / 2)), other._read(offsets * np.exp(-step / 2))
        return float(a @ b / np.sqrt((a @ a) * (b @ b) + 1e-300))

    def _read(self, offsets: np.ndarray) -> np.ndarray:
        places = offsets + self._star[::-1, None]
        return ndimage.map_coordinates(self.coefficients, places, prefilter=False)
