"""What the sub-commands share."""

import os
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.atomic import require_free


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def refuse(arguments: Namespace, names: tuple[str, ...], when: str) -> None:
    for name in given(arguments, *names):
        raise ValueError(f"--{name.replace('_', '-')} has no effect {when}")


@contextmanager
def executor(arguments: Namespace) -> Iterator[Executor | None]:
    if arguments.scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install vip_rsm with its [dask] extra") from None
    with Client(arguments.scheduler) as client:
        yield client.get_executor()


def output_paths(arguments: Namespace, *names: str) -> list[Path]:
    """Fail before the work, not after it, if the files cannot be written."""
    paths = [arguments.output / name for name in names]
    for path in paths:
        require_free(path, arguments.overwrite)
    folder = next(folder for folder in paths[0].absolute().parents if folder.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"--output {arguments.output}: {folder} is not a writable folder")
    return paths


def say(arguments: Namespace, text: str) -> None:
    if not arguments.quiet:
        print(text)
