"""The filter of the whitened search, as a technique."""

from dataclasses import dataclass

from ..subtraction.space_time import SpaceTimeSubtraction
from .base import Technique


@dataclass(frozen=True)
class SpaceTime(Technique):
    """The whitening of `auto_rsm`, as a technique for the RSM map. It has no options.

    Its likelihood is exact, so `crop`, `noise`, `noise_scope` and `flux` do not change it.

    Examples
    --------
    >>> import vip_rsm
    >>> print(vip_rsm.SpaceTime())  # for techniques=, as an object or as this text
    space-time
    """

    name = "space-time"
    _subtraction = _joint_subtraction = SpaceTimeSubtraction
    _with_wavelengths = _with_references = True

    def has_forward_model(self, ring: float) -> bool:
        return True
