"""Where public data that we do not bundle are kept."""

import os
from pathlib import Path


def supplied(name: str, subfolder: str) -> Path | None:
    """Return the file in the folder that ``VIP_RSM_DATA`` names, or in a `subfolder` of it."""
    folder = os.environ.get("VIP_RSM_DATA")
    paths = [Path(folder, inner, name).expanduser() for inner in ("", subfolder) if folder]
    return next((path for path in paths if path.is_file()), None)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "vip_rsm")
