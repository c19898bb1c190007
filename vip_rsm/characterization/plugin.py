"""The built-in characterisation methods, registered as any plugin's are."""

from ..hookspecs import hookimpl
from .base import Characterizer


@hookimpl
def vip_rsm_characterizers() -> list[type[Characterizer]]:
    # Imported here because these look techniques up in the registry that is loading this module.
    from .map_fit import MapFit
    from .model_fit import ModelFit
    from .negfc import NegFC, NegFCSampler

    return [ModelFit, MapFit, NegFC, NegFCSampler]
