"""What the name of a column suggests that it holds.

The values cannot always say: twelve firms stacked year by year look just like the months of one series. Names
decide only whether a caution is given, and never change a number.
"""

import re

_YEARS = "year|yr|fyear|syear|wave"
_TIMES = (
    f"{_YEARS}|time|t|date|period|decade|era|epoch|regime|phase|post|after|season|quarter|qtr|month|mon|mnth|"
    "week|wk|weekday|wday|weekend|day|dow|doy|yday|dayofweek|dayofyear|hour|hr|minute|holiday"
)
_UNITS = (
    "id|idcode|nr|pid|unit|entity|panel|series|group|cluster|firm|company|gvkey|permno|ticker|bank|plant|"
    "store|shop|product|person|individual|subject|patient|worker|household|family|school|hospital|site|"
    "station|country|state|region|province|county|district|city|fips"
)


def _words(name: str) -> set[str]:
    """The words of names such as `firm_id`, `FirmID` or `year2`, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def names_year(name: str) -> bool:
    """Whether the whole name is that of a time which never starts again within a series."""
    return name.lower() in _YEARS.split("|")


def names_time(name: str) -> bool:
    """Whether the name is that of a time, or of a part of the calendar."""
    return not _words(name).isdisjoint(_TIMES.split("|"))


def names_unit(name: str) -> bool:
    """Whether the name is that of the units of a panel."""
    return not _words(name).isdisjoint(_UNITS.split("|"))
