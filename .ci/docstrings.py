"""Check that the help of every public function, class and method stands by itself."""

import inspect
import re
import sys
from collections.abc import Callable, Iterator

from astropy.table import Table
from numpydoc.docscrape import NumpyDocString

import vip_rsm

SECTIONS = "Parameters", "Other Parameters", "Attributes"


def public() -> Iterator[tuple[str, Callable]]:
    for module in (vip_rsm, vip_rsm.datasets):
        for name in sorted(set(module.__all__) - {"datasets", "hookimpl"}):
            yield name, (item := getattr(module, name))
            # A built-in technique's methods are those of its base class.
            if not inspect.isclass(item) or (
                issubclass(item, vip_rsm.Technique) and "name" in vars(item)
            ):
                continue
            for method, function in vars(item).items():
                ours = inspect.isfunction(function) and str(function.__module__).startswith(
                    "vip_rsm"
                )
                if ours and method[0] != "_" and ":meta private:" not in (function.__doc__ or ""):
                    yield f"{name}.{method}", function


def faults(name: str, item: Callable) -> Iterator[str]:
    text = inspect.cleandoc(item.__doc__ or "")
    parsed = NumpyDocString(text)
    entries = {
        each.strip(" *\\"): (section, entry)
        for section in SECTIONS
        for entry in parsed[section]
        for each in entry.name.split(",")
    }
    if not parsed["Summary"]:
        yield "has no summary"
    if re.search(r"\b[Aa]s for `|(?m:^\{[\w, ]+\}$)", text):
        yield "sends the reader elsewhere for a parameter"
    if "." not in name and ">>>" not in text:
        yield "has no example"
    if item is vip_rsm.RSMBuilder or (inspect.isclass(item) and issubclass(item, Table | Warning)):
        return  # their arguments are not ours
    signature = inspect.signature(item)
    gives = not inspect.isclass(item) and signature.return_annotation not in (None, "None")
    if gives and not (parsed["Returns"] or parsed["Yields"]):
        yield "does not say what it returns"
    for argument, parameter in signature.parameters.items():
        if argument == "self" or argument[0] == "_":
            continue
        section, entry = entries.get(argument, ("", None))
        if (
            entry is None
            or not (entry.type or parameter.kind is parameter.VAR_KEYWORD)
            or not entry.desc
        ):
            yield f"lacks the type or the meaning of {argument}"
        elif section != "Attributes" and parameter.default is not parameter.empty:
            yield from [f"lacks the default of {argument}"] * (
                not re.search("default|optional", entry.type)
            )


if __name__ == "__main__":
    sys.exit("\n".join(f"{n} {fault}" for n, item in public() for fault in faults(n, item)) or None)
