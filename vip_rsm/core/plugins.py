"""Discovery of plugins, and the look-up of what they provide by name."""

import ast
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import TypeVar

import pluggy

from . import checks, hookspecs

Base = TypeVar("Base")
BUILT_IN = (
    "vip_rsm.paper.techniques.plugin",
    "vip_rsm.characterization.plugin",
    "vip_rsm.io.instruments.plugin",
    "vip_rsm.science.models",
)


@cache
def plugin_manager() -> pluggy.PluginManager:
    """Return the manager of the installed plugins.

    Returns
    -------
    pluggy.PluginManager
        Its ``register(plugin, name)`` adds a plugin without installing it.

    Examples
    --------
    >>> import vip_rsm
    >>> vip_rsm.plugin_manager().project_name
    'vip_rsm'
    """
    manager = pluggy.PluginManager("vip_rsm")
    manager.add_hookspecs(hookspecs)
    for module in BUILT_IN:
        manager.register(import_module(module))
    for entry in entry_points(group="vip_rsm"):
        try:
            manager.register(entry.load(), entry.name)
        except Exception as error:
            checks.warn(f"plugin {entry.name!r} ({entry.value}) failed to load: {error!r}")
    return manager


def provided(hook: str, base: type[Base]) -> dict[str, type[Base]]:
    """Return, by name, the subclasses of `base` that plugins return from a hook."""
    classes: dict[str, type[Base]] = {}
    owners: dict[str, str] = {}
    for implementation in getattr(plugin_manager().hook, hook).get_hookimpls():
        plugin = implementation.plugin_name
        try:
            offered = [(item.name, item) for item in implementation.function()]
            if not all(issubclass(item, base) and isinstance(name, str) for name, item in offered):
                raise TypeError(f"{hook} must return named subclasses of {base.__name__}")
        except Exception as error:
            checks.warn(f"plugin {plugin!r} is broken and was skipped: {error!r}")
            continue
        for name, item in offered:
            if name in classes:
                raise ValueError(
                    f"the name {name!r} is registered by both the plugins {owners[name]!r} and "
                    f"{plugin!r}; uninstall or rename one"
                )
            classes[name], owners[name] = item, plugin
    return classes


def from_text(argument: str, text: object, classes: dict[str, type[Base]]) -> Base:
    name, _, listed = text.partition(":") if isinstance(text, str) else (text, "", "")
    chosen = classes[checks.choice(argument, name, classes)]
    try:
        call = ast.parse(f"f({listed})", mode="eval").body
        if not isinstance(call, ast.Call) or call.args:
            raise ValueError("options need names")
        options = {str(word.arg): _literal(word.value) for word in call.keywords}
    except (SyntaxError, ValueError):
        raise ValueError(f"{argument}={text!r} must read name:option=value,option=value") from None
    for option in options:
        checks.choice(f"{name}'s option", option, getattr(chosen, "__dataclass_fields__", ()))
    return chosen(**options)


def _literal(node: ast.expr) -> object:
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)
