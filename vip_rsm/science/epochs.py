"""What the science needs to know of a search: its date, its band, and where its pixels lie."""

from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple, TypeAlias

import numpy as np

from ..core.epoch import Epoch, as_time
from ..io.saved import load
from ..results.auto_result import AutoResult

ResultOrPath: TypeAlias = AutoResult | str | PathLike


class Search(NamedTuple):
    """A `result`, which the caller calls `label`."""

    result: AutoResult
    label: str

    @classmethod
    def of(cls, source: ResultOrPath, label: str) -> "Search":
        if isinstance(source, str | PathLike):
            source, label = load(source), str(source)
        if not isinstance(source, AutoResult):
            raise TypeError(f"{label} is a {type(source).__name__}; it must come from auto_rsm")
        if source.noise is None:
            raise ValueError(f"{label} was saved without its noise; run auto_rsm again")
        return cls(source, label)

    @property
    def mjd(self) -> float | None:
        return self.result._provenance.notes.get("epoch")

    @property
    def band(self) -> str | None:
        return self.result._provenance.notes.get("band")

    def setting(self, name: str) -> float:
        """Return the ``pixel_scale`` or the ``star_flux``, which must be known."""
        if (value := self.result._scales(None, None)[name]) is None:
            raise ValueError(f"{self.label} has no {name}; give it to auto_rsm")
        return value

    def pixels(self, places: np.ndarray) -> np.ndarray:
        """Return x + iy for places north + i east, in arcseconds."""
        return 1j * places / self.setting("pixel_scale") + complex(*self.result.star_xy)

    def places(self, pixels: np.ndarray) -> np.ndarray:
        return -1j * (pixels - complex(*self.result.star_xy)) * self.setting("pixel_scale")


def searches_of(results: Sequence[ResultOrPath]) -> list[Search]:
    if not isinstance(results, list | tuple) or len(results) < 2:
        raise ValueError("results must be a list of two or more results of auto_rsm")
    return [Search.of(each, f"results[{k}]") for k, each in enumerate(results)]


def dates(known: dict[str, Epoch | None], epochs: Sequence[Epoch] | None) -> np.ndarray:
    """Return the caller's `epochs`, or else those that are `known` by label, as MJD."""
    if epochs is not None and np.shape(np.array(epochs, object)) != (len(known),):
        raise ValueError(f"epochs={epochs!r} must be a list of {len(known)} dates")
    if epochs is None and (undated := [label for label, epoch in known.items() if epoch is None]):
        raise ValueError(
            f"{undated[0]} has no epoch; give epochs= (--epochs), or its Observation one"
        )
    return np.array([as_time(each).mjd for each in (known.values() if epochs is None else epochs)])


def dates_of(searches: list[Search], epochs: Sequence[Epoch] | None) -> np.ndarray:
    labels = [each.label for each in searches]
    if len({id(each.result) for each in searches}) < len(labels) or len(set(labels)) < len(labels):
        raise ValueError("results holds the same search twice")
    return dates({each.label: each.mjd for each in searches}, epochs)
