"""The hooks that a plugin may implement. Plugins are found in the entry-point group "vip_rsm"."""

from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from .characterization.base import Characterizer
    from .techniques.base import Technique

hookspec = pluggy.HookspecMarker("vip_rsm")
hookimpl = pluggy.HookimplMarker("vip_rsm")


@hookspec
def vip_rsm_techniques() -> "list[type[Technique]]":  # type: ignore[empty-body]
    """Return subclasses of `Technique`, each a frozen dataclass with a `name` of its own.

    Every field needs a default, so that the name alone selects the technique.
    """


@hookspec
def vip_rsm_characterizers() -> "list[type[Characterizer]]":  # type: ignore[empty-body]
    """Return subclasses of `Characterizer`, each a frozen dataclass with a `name` of its own.

    Its fields, which need defaults, are the method's options.
    """
