"""Time zones as people and ad platforms write them."""

import re
from contextlib import suppress
from datetime import timedelta, timezone
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

_OFFSET = r"(?:utc|gmt)? ?([+-]) ?(\d{1,2})(?::?([0-5]\d))?"
_MOST_HOURS = 14
# The platforms give these by their winter offsets, which alone would be an hour out all summer.
_AMERICAN = {
    ("pacific", -8): "America/Los_Angeles",
    ("mountain", -7): "America/Denver",
    ("central", -6): "America/Chicago",
    ("eastern", -5): "America/New_York",
}


@cache
def _by_lower_case() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()} | {"z": "UTC"}


@lru_cache(1024)
def zone_named(name: str) -> ZoneInfo | timezone:
    """A name in any letter case, or an offset such as UTC+2. Raises ValueError for any other."""
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return ZoneInfo(name)
    text = " ".join(name.lower().replace("−", "-").split())
    labelled = re.fullmatch(rf"\({_OFFSET}\) ?(.+)", text)
    if known := _by_lower_case().get((labelled[4] if labelled else text).replace(" ", "_")):
        return ZoneInfo(known)
    if labelled and (american := re.match(r"(\w+) time\b", labelled[4])):
        hours = int(labelled[1] + labelled[2])
        if known := _AMERICAN.get((american[1], hours)) or _AMERICAN.get((american[1], hours - 1)):
            return ZoneInfo(known)
    if (offset := re.fullmatch(_OFFSET, text.strip("()"))) and int(offset[2]) <= _MOST_HOURS:
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    raise ValueError(f'There is no time zone {name!r}. Give one such as "Europe/Paris".')


def zone_key(name: str) -> str:
    """Its name in the zone database, which has offsets only in whole hours, and with their signs turned round."""
    if isinstance(zone := zone_named(name), ZoneInfo):
        return zone.key
    return ZoneInfo(f"Etc/GMT{-zone.utcoffset(None) / timedelta(hours=1):+g}").key
