"""The date of an observation, however it is written."""

import datetime
from typing import TypeAlias

from astropy.time import Time

from . import checks

Epoch: TypeAlias = float | str | datetime.date | Time
# The years 1900 to 2200 in each numeric form. They do not overlap, so a number has one meaning.
_RANGES = {"decimalyear": (1900, 2200), "mjd": (15020, 124593), "jd": (2415020, 2524594)}


def as_time(epoch: Epoch) -> Time:
    """Return a `Time`, an ISO date, a modified or full Julian date, or a year, as one `Time`.

    >>> [float(as_time(epoch).mjd) for epoch in (56323, "2013-01-31", 2456323.5)]
    [56323.0, 56323.0, 56323.0]
    """
    if isinstance(epoch, Time) and epoch.size == 1:
        return epoch.reshape(())
    refusal = ValueError(
        f"epoch={epoch!r} must be one Time, ISO date (2013-01-31), modified or full Julian date, "
        "or decimal year"
    )
    if isinstance(epoch, datetime.date):
        return Time(epoch if isinstance(epoch, datetime.datetime) else epoch.isoformat())
    try:
        number = float(epoch)
    except TypeError:
        raise refusal from None
    except ValueError:
        try:
            return Time(str(epoch).strip())
        except ValueError:
            raise refusal from None
    for form, (first, last) in _RANGES.items():
        if first <= number <= last:
            time = Time(number, format=form)
            if form == "decimalyear":
                checks.warn(f"epoch={number} was read as a year, which is MJD {time.mjd:.1f}")
            return time
    raise refusal
