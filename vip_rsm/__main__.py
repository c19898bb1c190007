"""``python -m vip_rsm`` is ``vip-rsm``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
