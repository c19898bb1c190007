"""What a map asks of any kind of technique."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from .patches import RingPatches
from .store import Radii, Store

Kind = TypeVar("Kind")


class RingEvidence(NamedTuple):
    """One technique's verdict on a ring: `log_ratio` per frame and pixel, the rest per pixel."""

    log_ratio: np.ndarray
    flux: np.ndarray
    snr: np.ndarray


@dataclass(frozen=True)
class Subtraction(ABC, Generic[Kind]):
    """A technique at work on the sequence of a store."""

    technique: Kind
    store: Store

    #: Whether the residuals of whole frames are kept in memory.
    holds_cubes: ClassVar[bool]

    @abstractmethod
    def prepare(self, rings: range, crop: int) -> None:
        """Do, in the calling thread, the work that these rings share."""

    @abstractmethod
    def reach(self, ring: int, crop: int) -> Radii:
        """Return the radii of the pixels on which a ring's patches depend."""

    def exact_evidence(self, ring: int) -> RingEvidence | None:
        """Return it if the residuals are white; the paper's likelihood is for the others."""
        return None

    @abstractmethod
    def patches(self, ring: int, crop: int) -> RingPatches:
        """Return the derotated residuals and templates around each pixel of a ring."""

    @abstractmethod
    def residuals(self, ring: int) -> np.ndarray:
        """Return the derotated residuals (frame, pixel) of a ring."""
