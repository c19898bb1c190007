"""Regime-switching detection maps and forward models for VIP's ADI sequences."""

import lazy_loader

__version__ = "0.9.0"

# The public names are listed in __init__.pyi and imported on first use: VIP alone takes seconds.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
