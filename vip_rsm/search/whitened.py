"""The default search of `auto_rsm`."""

from dataclasses import dataclass

import numpy as np

from ..detection.settings import PatchOptions
from ..detection.significance import Search
from ..detection.workspace import Workspace
from ..observation.sequence import ADISequence
from ..subtraction.space_time import SpaceTimeShapes
from ..techniques.space_time import SpaceTime
from ..whitened.false_alarms import Tail
from ..whitened.scan import CONTEXT
from .findings import Findings
from .recipe import Channel, Zone


@dataclass(frozen=True)
class _Shapes(SpaceTime):
    _subtraction = SpaceTimeShapes


@dataclass(frozen=True, eq=False)
class WhitenedSearch:
    sequence: ADISequence
    zones: list[Zone]
    search: Search

    @classmethod
    def of(cls, sequence: ADISequence, zone: Zone, n_nulls: int) -> "WhitenedSearch":
        return cls(sequence, [zone], Search.of(sequence, zone.rings, n_nulls))

    @property
    def tail(self) -> Tail:
        return self.search.tail

    def score(self, workspace: Workspace) -> np.ndarray:
        return Search.of(workspace.sequence, self.zones[0].rings, reference=self.search.scan).score

    def findings(self, nproc: int) -> Findings:
        (zone,), search, sequence = self.zones, self.search, self.sequence
        part = sequence.cropped(zone.rings.stop + (CONTEXT + 1) * sequence.fwhm)
        evidence = Workspace(part, nproc).evidence(_Shapes(), zone.rings, zone.channels[0].patch)
        ratios = {ring: [each.log_ratio] for ring, each in zip(zone.rings, evidence, strict=True)}
        maps = search.score, search.score, search.flux, search.noise * search.searched
        return Findings(
            sequence, zone.rings, *maps, search.tail._replace(crowding=search.scan.crowding), ratios
        )


def default_zone(sequence: ADISequence, rings: range) -> Zone:
    return Zone(rings, (Channel(SpaceTime(), PatchOptions().adapted(sequence.fwhm)),))


def is_whitened(zones: list[Zone]) -> bool:
    return [[type(each.technique) for each in zone.channels] for zone in zones] == [[SpaceTime]]
