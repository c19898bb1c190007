"""A check that the frames are in the order of their angles."""

import numpy as np

from ...core import checks
from ..sequence import Sequence

RADII = 1.5, 8.0  # FWHM, between which speckles are compared
SURE = 4.0  # σ
FEWEST_PAIRS = 4


def check_order(sequence: Sequence) -> None:
    """Warn if the speckles change more smoothly once the frames' numbers are not sorted as text."""
    numbers, count = sequence.frame_numbers, int(sequence.frame_numbers.max()) + 1
    if abs(np.sign(np.diff(numbers)).sum()) < len(numbers) - 1:  # the angles were not in order
        return
    rows = dict(zip(numbers.tolist(), range(len(numbers)), strict=True))
    given = _pairs(np.arange(count), rows)
    for first in (0, 1):
        as_text = sorted(range(first, first + count), key=str)
        restored = _pairs(np.argsort(as_text), rows)
        before, after = list(given - restored), list(restored - given)
        if min(len(before), len(after)) < FEWEST_PAIRS:
            continue
        changes = [_changes(sequence, each) for each in (before, after)]
        error = np.sqrt(sum(each.var(ddof=1) / len(each) for each in changes))
        if changes[0].mean() - changes[1].mean() > SURE * error:
            checks.warn(
                "the frames of cube seem to be sorted as text (1, 10, 11, ..., 2, 20), and so not "
                "to match angle_list; sort their files by number, as read_observation does"
            )
            return


def _pairs(order: np.ndarray, rows: dict[int, int]) -> set[tuple[int, int]]:
    """Return the rows of the frames that follow each other in an order, if both were kept."""
    pairs = zip(order[:-1].tolist(), order[1:].tolist(), strict=True)
    return {(rows[min(a, b)], rows[max(a, b)]) for a, b in pairs if a in rows and b in rows}


def _changes(sequence: Sequence, pairs: list[tuple[int, int]]) -> np.ndarray:
    """Return the logarithm of the typical difference between the frames of each pair."""
    pixels = sequence.pixels(*np.multiply(RADII, sequence.fwhm))
    one, other = (
        pixels.take(sequence.middle.cube[list(each)]) for each in zip(*pairs, strict=True)
    )
    # Along circles, so that the halo, which changes with the seeing, does not count.
    order = np.argsort(pixels.radius.astype(int), kind="stable")
    differences = np.abs(np.diff((one - other)[:, order]))
    return np.log(differences.mean(axis=1) + np.finfo("f4").tiny)
