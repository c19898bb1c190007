"""Discovery of plugins, and the look-up of what they provide by name."""

import ast
from dataclasses import fields
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

import pluggy

from . import checks, hookspecs
from .techniques.base import Technique

BUILT_IN = ("vip_rsm.techniques.plugin", "vip_rsm.characterization.plugin")


@cache
def plugin_manager() -> pluggy.PluginManager:
    """Return the manager of the installed plugins; its ``register`` adds one by hand."""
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


def provided(hook: str, base: type) -> dict[str, Any]:
    """Return, by name, the subclasses of `base` that plugins return from a hook."""
    classes: dict[str, type] = {}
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


def available_techniques() -> dict[str, type[Technique]]:
    """Return the technique classes of all plugins, by name."""
    return provided("vip_rsm_techniques", Technique)


def as_technique(value: Any, argument: str = "technique") -> Technique:
    """Return the technique meant by an instance, a class, a name or ``"name:option=value,…"``."""
    if isinstance(value, Technique):
        return value
    if isinstance(value, type) and issubclass(value, Technique):
        return value()
    return from_text(argument, value, available_techniques())


def as_techniques(values: Any, argument: str = "techniques") -> list[Technique]:
    values = list(values) if isinstance(values, list | tuple) else [values]
    if not values:
        raise ValueError(f"{argument}=[] is empty; allowed: {', '.join(available_techniques())}")
    return [as_technique(value, argument) for value in values]


def from_text(argument: str, text: Any, classes: dict[str, Any]) -> Any:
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
        checks.choice(f"{name}'s option", option, [item.name for item in fields(chosen)])
    return chosen(**options)


def _literal(node: ast.expr) -> Any:
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)
