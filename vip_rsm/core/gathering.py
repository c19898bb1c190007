"""Warnings from many parts of one input, each kind given once."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from operator import itemgetter

import numpy as np

from . import checks


class Gathered:
    """With a `noun` for the parts, warnings and errors say which ones they are of."""

    def __init__(self, noun: str = "") -> None:
        self._noun = noun
        self._heard: list[tuple[int, str]] = []

    @contextmanager
    def of(self, part: int) -> Iterator[None]:
        try:
            with checks.unheard() as texts:
                yield
        except ValueError as error:
            if not self._noun:
                raise
            raise type(error)(f"{self._noun} {part}: {error}") from None
        self._heard.extend([(part, text) for text in texts])

    @property
    def texts(self) -> list[str]:
        texts, kinds = [], dict[str, tuple[str, list[int]]]()
        for part, text in sorted(self._heard, key=itemgetter(0)):  # whichever thread came first
            kinds.setdefault(re.sub(r"[-\d.,\s]+", "", text), (text, []))[1].append(part)
        for text, parts in kinds.values():
            first, *others = np.unique(parts)
            alike = f", and alike in {checks.listed(np.array(others))}" if others else ""
            texts.append(f"{self._noun} {first}{alike}: {text}" if self._noun else text)
        return texts

    def give(self, context: str = "") -> None:
        for text in self.texts:
            checks.warn(f"{context}: {text}" if context else text)
