"""Which columns of a grid a band means. Channels that are averaged are joined by "+"."""

import re
from collections.abc import Iterable

from ..io.named_tables import name_and_unit

_SPELLINGS = {
    r"(?:naco)?([lm])(?:p|'|′|’)": r"\1'",
    r"naco(j|h|ks)": r"\1",
    r"(?:sphere|bb_)(y|j|h|ks)": r"b_\1",
    r"sphere([yjhk]\d)": r"d_\1",
    r"(f\d+[wmn]2?)ab": r"\1",  # the mean of NIRCam's two modules
}


def channels(band: str) -> list[str]:
    """Return one spelling for each channel of a band.

    >>> channels("NACOLp") == channels("L'"), channels("SPHEREH2+D_H3"), channels("N_H2")
    (True, ['d_h2', 'd_h3'], ['n_h2'])
    """
    found = []
    for name in band.lower().replace("-", "_").replace(" ", "").split("+"):
        forms = (m.expand(new) for old, new in _SPELLINGS.items() if (m := re.fullmatch(old, name)))
        found.append(next(forms, name))
    return found


def columns_of(band: str, labels: Iterable[str]) -> list[str] | None:
    """Return the label of each channel of a band, or None if one is missing."""
    labels = list(labels)
    if band in labels:
        return [band]
    known = {"+".join(channels(name_and_unit(label)[0])): label for label in labels}
    wanted = channels(band)
    return [known[name] for name in wanted] if set(wanted) <= set(known) else None
