"""The likelihood of an unblurred image x: χ² = xᵀNx - 2bᵀx, with N block-diagonal by harmonic."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .waves import Waves

PROBED_RADII = 24
WEAKEST = 1e-7  # of the largest eigenvalue, under which a wave is not seen


@dataclass(frozen=True, eq=False)
class Likelihood:
    """For each zone of some `waves`: the blurred sky's `information` and `scores`.

    They are (harmonic, radius, radius) and (harmonic, radius, 1). The image is that behind the
    coronagraph, over the frames' `unit`.
    """

    waves: Waves
    information: list[np.ndarray]
    scores: list[np.ndarray]

    def restored(self, image: np.ndarray) -> Self:
        """Return that of frames into which an image is put back."""
        pairs = zip(self.scores, self._weighted(image[None]), strict=True)
        return replace(self, scores=[score + more for score, more in pairs])

    @cached_property
    def dirty(self) -> np.ndarray:
        """The image b."""
        return self._as_images(self.scores)[0]

    def normal(self, images: np.ndarray) -> np.ndarray:
        """Return N times each of some images."""
        return self._as_images(self._weighted(images))

    @cached_property
    def noise(self) -> np.ndarray:
        """The image of the value that one pixel needs, by itself, for a score of 1."""
        waves, middle = self.waves, self.waves.shape[0] // 2
        radii = waves.radius[middle][waves.inside[middle]]
        radii = np.unique(np.geomspace(radii.min(), radii.max(), PROBED_RADII).round().astype(int))
        points = np.zeros((len(radii), *waves.shape), np.float32)
        points[range(len(radii)), middle, middle + radii] = 1
        fisher = np.sum(self.normal(points) * points, axis=(1, 2))
        logs = np.interp(waves.radius, radii, np.log(fisher.clip(1e-9 * fisher.max())))
        return np.exp(-logs / 2).astype(np.float32)

    @property
    def sees_circles(self) -> bool:
        """Whether light that is the same all round the star shows, as it does with references."""
        return any(each[0].max() > WEAKEST * each.max() for each in self.information)

    def realisations(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return dirty images of Gaussian noise."""
        parts = []
        for root, _ in self._roots:
            draws = rng.standard_normal((*root.shape[:2], 2 * count), np.float32)
            parts.append((root.mT @ (draws / _weights(len(root)))).view(np.complex64))
        return self._as_images(parts)

    def whitened(self, images: np.ndarray) -> np.ndarray:
        """Return, for each image, the row whose squared distance from the `target` is its χ²."""
        pairs = zip(self._roots, self.waves.harmonics(self.waves.blurred(images)), strict=True)
        return _flat([root @ part.view(np.float32) for (root, _), part in pairs])

    def chi_square(self, image: np.ndarray) -> float:
        return float(np.sum((self.whitened(image[None])[0] - self.target) ** 2))

    def as_image(self, row: np.ndarray) -> np.ndarray:
        """The adjoint of `whitened`."""
        ends, parts = np.cumsum([2 * each.size for each in self.scores])[:-1], []
        for (root, _), own in zip(self._roots, np.split(np.float32(row), ends), strict=True):
            own = own.reshape(len(root), -1, 2) / _weights(len(root))
            parts.append((root.mT @ own).view(np.complex64))
        return self._as_images(parts)[0]

    @cached_property
    def target(self) -> np.ndarray:
        pairs = zip(self._roots, self.scores, strict=True)
        return _flat([inverse @ score.view(np.float32) for (_, inverse), score in pairs])[0]

    def _weighted(self, images: np.ndarray) -> list[np.ndarray]:
        parts = self.waves.harmonics(self.waves.blurred(images))
        pairs = zip(self.information, parts, strict=True)
        return [(matrix @ part.view(np.float32)).view(np.complex64) for matrix, part in pairs]

    def _as_images(self, parts: list[np.ndarray]) -> np.ndarray:
        return self.waves.blurred(self.waves.harmonics_adjoint(parts), adjoint=True)

    @cached_property
    def _roots(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each zone's R, with RᵀR = the information, and the inverse of its transpose."""
        found = []
        for matrix in self.information:
            values, vectors = np.linalg.eigh(matrix)
            seen = values > WEAKEST * values.max()
            roots = np.sqrt(np.where(seen, values, 1))[..., None]
            rows = vectors.mT * seen[..., None]
            found.append((rows * roots, rows / roots))
        return found


def _flat(parts: list[np.ndarray]) -> np.ndarray:
    """Return a row for each image, of zones' (harmonic, radius, each image's two parts)."""
    pairs = ((each * _weights(len(each))).reshape(-1, each.shape[2] // 2, 2) for each in parts)
    return np.hstack(
        [each.swapaxes(0, 1).reshape(each.shape[1], -1) for each in pairs], dtype=float
    )


def _weights(count: int) -> np.ndarray:
    """Each harmonic but the first stands for its negative too."""
    return np.sqrt(np.arange(1, count + 1).clip(max=2), dtype=np.float32)[:, None, None]
