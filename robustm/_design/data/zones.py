"""Time zones as text from which pandas makes the same zone again, since fits are plain data."""

import datetime
import re
import zoneinfo


def zone_key(zone: datetime.tzinfo) -> str:
    """Name a zone. `str` will not do: it calls a fixed offset "CET", a zone with summer time."""
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo's, or pytz's
        return key
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    if path := re.search(r"(?:tzfile\(|name=)'(.+?)'", repr(zone)):
        key = re.split(r"zoneinfo[/\\]+", path[1])[-1].replace("\\\\", "/")
        try:
            return zoneinfo.ZoneInfo(key).key
        except (KeyError, ValueError, OSError):
            return f"dateutil/{path[1]}"
    return str(zone)
