"""Checks that a result still says when and where it was recorded."""

import re
from datetime import date

from codecfilt.core.notices import Notices
from codecfilt.core.settings import Settings
from codecfilt.media.input.reader import Reader
from codecfilt.media.metadata import camcorder

# The first of these that a source has is its date.
_DATE_KEYS = ("com.apple.quicktime.creationdate", "creation_time", "date", "date_recorded")
_DAY = re.compile(r"(\d{4})[-:](\d\d)[-:](\d\d)")
_NO_DATES = (date(1904, 1, 1), date(1970, 1, 1))  # the clocks' zeros
_ISO_6709 = re.compile(r"([-+]\d+\.?\d*)([-+]\d+\.?\d*)")
_SAME_PLACE = 0.001  # degrees, or about a hundred metres; formats keep different numbers of digits


def _tags(reader: Reader, settings: Settings) -> dict[str, str]:
    found = camcorder.tags_of(reader, settings) | reader.stream.metadata | reader.container.metadata
    return {key.lower(): value for key, value in found.items()}


def _days(tags: dict[str, str]) -> list[date]:
    days = []
    for parts in filter(None, (_DAY.match(tags.get(key, "")) for key in _DATE_KEYS)):
        try:
            days.append(date(*map(int, parts.groups())))
        except ValueError:
            continue
    return [day for day in days if day not in _NO_DATES]


def _places(tags: dict[str, str]) -> list[complex]:
    matches = (_ISO_6709.match(value) for key, value in tags.items() if "location" in key)
    return [complex(*map(float, match.groups())) for match in matches if match]


def check_tags(source: Reader, result: Reader, settings: Settings, name: str, notices: Notices) -> None:
    ours, theirs = _tags(source, settings), _tags(result, Settings())
    for day in _days(ours)[:1]:
        if not any(abs((day - other).days) <= 1 for other in _days(theirs)):  # time zones differ
            notices.lost("date_missing", f"{name}: it does not say that it was recorded on {day}")
    places = _places(ours) if settings.metadata == "all" else []
    if places and not any(abs(place - other) < _SAME_PLACE for place in places for other in _places(theirs)):
        notices.lost("place_missing", f"{name}: it does not say where it was recorded")
