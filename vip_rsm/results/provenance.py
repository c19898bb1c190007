"""What a result remembers of its run, for its report."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core import checks
from ..data.cleaning.preparation import sequence_of
from ..data.night.observation import Observation
from ..data.sequence import Sequence

SAMPLED_VALUES = 2000


@dataclass(eq=False)
class Provenance:
    """The `notes` and `images` are saved. The `nights` are neither saved nor pickled."""

    notes: dict[str, Any] = field(default_factory=dict)
    images: dict[str, np.ndarray] = field(default_factory=dict)
    _nights: list[Observation] = field(default_factory=list)
    _samples: list[bytes] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        nights: list[Observation],
        warnings: list[str],
        negated: dict[str, float] | None,
        rejected: int,
    ) -> "Provenance":
        notes: dict[str, Any] = {
            "warnings": list(warnings),
            "negated": negated,
            "rejected": rejected,
        }
        notes["observation"] = "\n\n".join(map(repr, nights))
        notes["epoch"] = None if nights[0].epoch is None else float(nights[0].epoch.mjd)
        if any(night.band for night in nights):
            notes["band"] = "+".join(dict.fromkeys(night.band or "unknown" for night in nights))
        return cls(notes, {}, nights, list(map(_sample, nights)))

    @property
    def meta(self) -> dict[str, float | str]:
        """The epoch and the band, where they are known, for a table's ``meta``."""
        return {name: self.notes[name] for name in ("epoch", "band") if self.notes.get(name)}

    def nights(self) -> list[Observation]:
        if list(map(_sample, self._nights)) != self._samples:
            raise ValueError("cube has been changed since this result was made; run it again")
        return self._nights

    def sequence(self, max_r: float) -> Sequence:
        """Prepare the first of the `nights` again, as the search did; its warnings are known."""
        if not self._nights:
            raise ValueError("this result was loaded without its frames; use characterize")
        with checks.unheard():
            return sequence_of(self.nights()[0], max_r=max_r, binning=True)

    def __eq__(self, other: object) -> bool:
        """Compare what is saved."""
        if not isinstance(other, Provenance) or self.images.keys() != other.images.keys():
            return False
        same = all(np.array_equal(image, other.images[name]) for name, image in self.images.items())
        return same and json.dumps(self.notes) == json.dumps(other.notes)

    def __reduce__(self) -> tuple:
        return Provenance, (self.notes, self.images)


def _sample(night: Observation) -> bytes:
    """Return a few values of the cube, from one place, so that a mapped file is hardly read."""
    *_, height, width = night.cube.shape
    return np.asarray(night.cube[..., height // 2, width // 2 :])[
        ..., :20, :SAMPLED_VALUES
    ].tobytes()
