"""The hooks that a plugin may implement. Plugins are found in the entry-point group "vip_rsm"."""

import pluggy

hookspec = pluggy.HookspecMarker("vip_rsm")
#: Marks a plugin's function as one of the hooks below, by which it offers its classes.
hookimpl = pluggy.HookimplMarker("vip_rsm")


@hookspec
def vip_rsm_techniques() -> list[type]:  # type: ignore[empty-body]
    """Return subclasses of `Technique`, each a frozen dataclass with a `name` of its own.

    Every field needs a default, so that the name alone selects the technique.
    """


@hookspec
def vip_rsm_characterizers() -> list[type]:  # type: ignore[empty-body]
    """Return subclasses of `Characterizer`, each a frozen dataclass with a `name` of its own.

    Its fields, which need defaults, are the method's options.
    """


@hookspec
def vip_rsm_readers() -> list[type]:  # type: ignore[empty-body]
    """Return subclasses of `Reader`, each with a `name` of its own.

    Each is asked whether it recognises some files. A plugin's are asked before the built-in ones.
    """


@hookspec
def vip_rsm_grids() -> list[type]:  # type: ignore[empty-body]
    """Return subclasses of `EvolutionaryModel`, each with a `name` of its own, for ``grid=``."""
