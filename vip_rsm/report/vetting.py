"""The checks of a candidate, on the frames less all the fitted sources, with it alone put back."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..core.geometry import distance_image, to_pixel
from ..data.sequence import Sequence
from ..inference.restoration import Restoration
from ..model.sky import Sky
from ..noise.by_frame import shares_of

SEEN = 3.0  # score at a known place
CUT_OUT = 3  # FWHM of radius
Check = dict[str, object]  # `passed` is None where the data cannot tell


class Vetting(Restoration):
    """Each check takes one source of the search's `sky`."""

    def cut_out(self, source: Sky, image: np.ndarray) -> list[list[float]]:
        half = math.ceil(CUT_OUT * self.sequence.fwhm)
        x, y = np.rint(self._xy(source)).astype(int)
        return np.pad(image, half)[y : y + 2 * half + 1, x : x + 2 * half + 1].round(2).tolist()

    def halves(self, source: Sky) -> Check:
        if not self._halves:
            return {"passed": None, "why": "There are too few frames to search in halves."}
        parts = source.split([len(each.sequence) for each in self._halves])
        scores = [self._at(h.score(p), source) for h, p in zip(self._halves, parts, strict=True)]
        # Half the frames have half the rotation too, so a real source loses more than √2.
        whole = self._at(self.score(source), source)
        return {"passed": min(scores) > max(min(SEEN, 0.2 * whole), 1), "scores": scores}

    def build_up(self, source: Sky) -> Check:
        count = len(self.sequence)
        if count < 10:
            return {"passed": None, "why": "There are too few frames."}
        images, rank = self._with(source), self._residuals.nearest(source.places)[0]
        calibration, own = self._residuals.calibrations[0], slice(rank, rank + 1)
        empty = calibration.shares(calibration.images)
        departures = calibration.shares(images).departures(images.pixels.subset(own), empty)
        score = images.own.values[own] / calibration.noise[own]
        series = shares_of(score, departures)[:, 0].astype(float)
        shares = np.r_[0, series.cumsum()] / (series.sum() or 1)
        tenth = math.ceil(count / 10)
        most = float(np.max(shares[tenth:] - shares[:-tenth]))
        curve = np.interp(np.linspace(0, count, min(count, 100) + 1), np.arange(count + 1), shares)
        return {"passed": most < 0.6, "most": most, "curve": curve.round(3).tolist()}

    def reversed(self, source: Sky) -> Check:
        angles, images = self.sequence.angles, self._with(source)
        if source.r[0] * math.radians(np.ptp(angles)) < self.sequence.fwhm:
            return {"passed": None, "why": "It moves by less than its width, so it would stay."}
        image = self._image(images.at(2 * angles.mean() - angles).values)
        left, own = self._peak(image, source), self._at(self._image(images.own.values), source)
        passed = left < max(SEEN, 0.6 * own)
        return {"passed": passed, "score": left, "image": self.cut_out(source, image)}

    def wavelength(self, source: Sky) -> Check:
        if not self._colours:
            return {"passed": None, "why": "There are too few wavelengths to search in halves."}
        radii = source.r[0] + self.sequence.fwhm * np.linspace(-1, 1, 41)
        places, profiles = to_pixel(radii, source.theta[0], self.sequence.shape)[::-1], []
        for chosen, part in self._colours:
            image = part.score(replace(source, flux=source.flux[:, chosen]))
            profiles.append(ndimage.map_coordinates(image, places))
        check: Check = {"radii": radii.tolist(), "profiles": np.round(profiles, 2).tolist()}
        if min(each.max() for each in profiles) < SEEN:
            return check | {"passed": None, "why": "It shows in only one half of the channels."}
        moved = float(np.diff([radii[each.argmax()] for each in profiles])[0])
        blue, red = (part.sequence.scales.mean() for _, part in self._colours)
        speckle = float(source.r[0] * (blue / red - 1))
        passed = abs(moved) < max(speckle / 2, 0.1 * self.sequence.fwhm)
        return check | {"passed": passed, "moved": moved, "speckle": speckle}

    def left(self, source: Sky, unfitted: float = 0) -> Check:
        """Judge what remains once the source's `unfitted` flux is subtracted too."""
        image = self.score(replace(source, flux=-unfitted * self.sequence.spectrum[None]))
        most = self._peak(np.abs(image), source)
        return {"passed": most < 4, "score": most, "image": self.cut_out(source, image)}

    @cached_property
    def _halves(self) -> list["Vetting"]:
        if not (middle := len(self.sequence) // 2):
            return []
        parts = [self.sequence.part(each) for each in (slice(middle), slice(middle, None))]
        return self._of(parts, self.sky.split(list(map(len, parts))))

    @cached_property
    def _colours(self) -> list[tuple[np.ndarray, "Vetting"]]:
        """The mask of the blue channels and of the red, each with its part of the sequence."""
        scales = self.sequence.scales
        if np.ptp(scales) < 1e-3:
            return []
        blue = scales > (scales.max() + scales.min()) / 2
        skies = [replace(self.sky, flux=self.sky.flux[:, each]) for each in (blue, ~blue)]
        parts = self._of([self.sequence.in_channels(each) for each in (blue, ~blue)], skies)
        return list(zip((blue, ~blue), parts, strict=False))

    def _of(self, parts: list[Sequence], skies: list[Sky]) -> list["Vetting"]:
        """Return parts of the sequence, if each can be searched by itself."""
        if not all(part.rotates or part.n_references or np.ptp(part.scales) for part in parts):
            return []
        return [Vetting(part, self.rings, sky) for part, sky in zip(parts, skies, strict=True)]

    def _xy(self, source: Sky) -> tuple[float, float]:
        return to_pixel(source.r[0], source.theta[0], self.sequence.shape)

    def _at(self, image: np.ndarray, source: Sky) -> float:
        return float(ndimage.map_coordinates(image, np.reshape(self._xy(source)[::-1], (2, 1)))[0])

    def _peak(self, image: np.ndarray, source: Sky) -> float:
        distance = distance_image(image.shape, *self._xy(source))
        return float(image[distance <= self.sequence.fwhm].max())
