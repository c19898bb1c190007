"""The ``vip-rsm`` command."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        commands = import_module(arguments.module, __name__)  # only now, so that --help is quick

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return getattr(commands, arguments.command)(arguments) or 0
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"vip-rsm: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("vip-rsm: interrupted", file=sys.stderr)
        return 130


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"vip-rsm: warning: {message}", file=sys.stderr)
