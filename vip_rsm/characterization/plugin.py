"""The built-in characterisation methods, registered as any plugin's are."""

from ..core.hookspecs import hookimpl
from .base import Characterizer
from .map_fit import MapFit
from .model_fit import ModelFit
from .negfc import NegFC, NegFCSampler


@hookimpl
def vip_rsm_characterizers() -> list[type[Characterizer]]:
    return [ModelFit, MapFit, NegFC, NegFCSampler]
