"""Clocks that count every second, and Unix time, which leaves the leap seconds out."""

import numpy as np
from jaxtyping import Float

# The days that began just after a leap second, since 1980 (IERS Bulletin C).
_LEAP_DAYS = (
    *("1981-07-01", "1982-07-01", "1983-07-01", "1985-07-01", "1988-01-01", "1990-01-01"),
    *("1991-01-01", "1992-07-01", "1993-07-01", "1994-07-01", "1996-01-01", "1997-07-01"),
    *("1999-01-01", "2006-01-01", "2009-01-01", "2012-07-01", "2015-07-01", "2017-01-01"),
)
GPS_EPOCH = "1980-01-06"


def elapsed_to_unix(
    seconds: Float[np.ndarray, "..."] | float, epoch: str
) -> Float[np.ndarray, "..."]:
    """The Unix time that lies `seconds`, leap seconds included, after the day `epoch` began."""
    start, *days = np.array([epoch, *_LEAP_DAYS], "datetime64[s]").astype(float)
    since = np.array([day - start for day in days if day > start])
    leaps = since + np.arange(1, len(since) + 1)
    return start + seconds - np.searchsorted(leaps, seconds, side="right")
