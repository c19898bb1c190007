"""Techniques by name."""

from collections.abc import Sequence

from ...core.plugins import from_text, provided
from .base import Technique

TechniqueLike = Technique | type[Technique] | str
Techniques = TechniqueLike | Sequence[TechniqueLike]


def available_techniques() -> dict[str, type[Technique]]:
    """List the built-in techniques, and those of plugins.

    Returns
    -------
    dict
        Each technique's class, by its name.

    Examples
    --------
    >>> import vip_rsm
    >>> vip_rsm.available_techniques()["klip-fm"] is vip_rsm.KLIPFM
    True
    """
    return provided("vip_rsm_techniques", Technique)


def as_technique(value: object, argument: str = "technique") -> Technique:
    """Return the technique meant by an instance, a class, a name or ``"name:option=value,…"``."""
    if isinstance(value, Technique):
        return value
    if isinstance(value, type) and issubclass(value, Technique):
        return value()
    return from_text(argument, value, available_techniques())


def as_techniques(values: object, argument: str = "techniques") -> list[Technique]:
    listed = list(values) if isinstance(values, list | tuple) else [values]
    if not listed:
        raise ValueError(f"{argument}=[] is empty; allowed: {', '.join(available_techniques())}")
    return [as_technique(value, argument) for value in listed]
