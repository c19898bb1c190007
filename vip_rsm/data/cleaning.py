"""How far frames are cleaned. A checkpoint hashes them, so it goes on as its release began."""

from enum import IntEnum


class Cleaning(IntEnum):
    """Each level adds to the last."""

    NONE = 0  # until 0.3.0: outliers stay, and frames are not aligned
    SHARP = 1  # until 0.6.0: sharp outliers are rejected
    WIDE = 2  # 0.7.0: and flashes
    SPARING = 3  # but a bright source neither loses pixels before the fit, nor aligns the frames
