"""The pieces of work done on one sequence, each computed once.

A store with an injected source takes from its parent every piece that the source cannot have
changed.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from ...data.filtering import band_passed
from ...data.sequence import Sequence
from ...model.instrument import Instrument
from ...model.sky import Sky
from ...model.source import Source

Piece = TypeVar("Piece")
Radii = tuple[float, float]
EVERYWHERE = (0, math.inf)
NOWHERE = (-math.inf, -math.inf)  # the reach of a piece that no injection is meant to change


@dataclass(eq=False)
class Store:
    sequence: Sequence
    nproc: int = 1
    verbose: bool = False
    _parent: Self | None = None
    _changed: Radii = EVERYWHERE
    _pieces: dict[Hashable, Any] = field(default_factory=dict)

    def with_source(self, source: Source, wings: bool = False) -> Self:
        sequence = Instrument(self.sequence).injected(Sky.of([source], self.sequence), wings)
        reach = math.inf if wings else self.sequence.psf.core.radius
        changed = (source.r - reach, source.r + reach)
        return type(self)(sequence, self.nproc, False, self, changed)

    @property
    def has_source(self) -> bool:
        return self._parent is not None

    def filtered(self, highpass: float) -> Sequence:
        """Return the sequence as a band technique with this `highpass` sees it."""
        if not highpass:
            return self.sequence
        return self.once(highpass, EVERYWHERE, lambda own: band_passed(own.sequence, highpass))

    def once(self, key: Hashable, reach: Radii, compute: Callable[[Self], Piece]) -> Piece:
        """Return a piece that depends only on the pixels within `reach`."""
        if self._parent and (reach[1] <= self._changed[0] or reach[0] >= self._changed[1]):
            return self._parent.once(key, reach, compute)
        if key not in self._pieces:
            self._pieces[key] = compute(self)
        return self._pieces[key]
