"""Dates and times of day as people write them, each with every way in which it can be read."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

from ..tables import is_number

SECOND = 10**6
"""Whole microseconds keep the difference between two dates exact."""
DAY = 86400 * SECOND
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME = re.compile(
    r"(?:^|(?P<day>.*?\S)(?:,?\s+|[T_]))(?P<first>\d+)(?::(?P<second>\d\d?)(?::(?P<third>\d\d))?"
    r"(?P<fraction>[.,]\d+)?)?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT)?(?:(?<=[\d\sCT])(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d))?",
    re.I,
)
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})[-./ ]+(\d\d?|[a-z]{3,9})[-./, ]+(\d{1,4})", re.I)
_PACKING = re.compile(r"(yy){1,2}mmdd(hh(mm(ss)?)?)?|hh?mm(ss)?|mmss")
_LONGEST = 80


def readings(stamp: str) -> dict[str, int]:
    """Microseconds from a fixed origin, by the form that the stamp may have. Empty if it has none.

    The forms are `dmy`, `mdy` and `ymd` with a date, `hh:mm` and `mm:ss` without, and the date's
    own text if it is not understood, since that does no harm while it lasts.
    """
    if len(stamp) > _LONGEST:
        return {}
    with suppress(ValueError):
        moment = datetime.fromisoformat(stamp)
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.min.replace(tzinfo=UTC)
        return {"ymd": since // timedelta(microseconds=1) + DAY}
    if days := _days(stamp):
        return dict(days)
    if not (parts := _TIME.fullmatch(stamp)):
        return {}
    first, second, third = (int(parts[name] or 0) for name in ("first", "second", "third"))
    fraction = round(float((parts["fraction"] or "0").replace(",", ".")) * SECOND)
    as_minutes = (60 * first + second) * SECOND + fraction
    if parts["half"]:
        if first > 12:
            return {}
        first = first % 12 + 12 * (parts["half"] in "pP")
    time = (3600 * first + 60 * second + third) * SECOND + fraction
    if parts["fraction"] and not parts["third"]:
        time = as_minutes
    if parts["sign"]:
        zone = 60 * int(parts["hours"]) + int(parts["minutes"])
        time -= int(f"{parts['sign']}60") * zone * SECOND
    if parts["day"] and (days := _days(parts["day"])):
        return {form: day + time for form, day in days.items()}
    if not (parts["second"] or parts["half"]):
        return {}
    if parts["day"]:
        return {f"on {parts['day']}": time}
    if parts["third"] or parts["half"]:
        return {"hh:mm": time, "mm:ss": time}  # After 59:59 may come 1:00:00.
    return {"mm:ss": as_minutes} | ({} if parts["fraction"] else {"hh:mm": time})


def packing(heading: str) -> str:
    """The form without separators that a heading states, such as `hhmmss`; or ""."""
    words = re.findall("[a-z]+", heading.lower().replace("time", " "))
    return next((word for word in words if _PACKING.fullmatch(word)), "").replace("hh", "h")


def evident_packing(cell: str) -> str:
    """A date and time in 14 digits or more, which as a Unix time would be centuries away."""
    form = "yyyymmddhmmss"
    return (
        form
        if re.fullmatch(r"(19|20)\d{12}[\d.]{0,4}", cell) and has_date(unpacked(cell, form))
        else ""
    )


def unpacked(cell: str, form: str) -> str:
    """The cell with separators put back, if it is of this form. Further digits are a fraction."""
    if not re.fullmatch(r"\d+(\.\d*)?", cell):
        return cell
    (digits, _, fraction), width = cell.partition("."), len(form) + ("h" in form)
    digits, fraction = digits[:width].zfill(width), digits[width:] + fraction
    dated = form.find("dd") + 2 if "dd" in form else 0
    day, time = digits[:dated].zfill(8), digits[dated:].rjust(6 * (form == "mmss"), "0")
    clock = ":".join(re.findall("..", time.ljust(6, "0"))) + f".{fraction}" * bool(fraction)
    year = day[:4] if dated == 8 else f"20{day[2:4]}"
    return f"{year}-{day[4:6]}-{day[6:]}T{clock}" if dated else clock


def is_count(cell: str) -> bool:
    """A number, and not a date such as 31.01.2025 that looks like one with its thousands marked."""
    return is_number(cell) and not (cell.count(".") > 1 and has_date(cell))


def has_date(stamp: str) -> bool:
    return not readings(stamp).keys().isdisjoint(("dmy", "mdy", "ymd"))


@lru_cache(maxsize=16)
def _days(text: str) -> dict[str, int]:
    """The start of the day, by each order of day, month and year that gives a date."""
    found: dict[str, int] = {}
    if parts := _DATE.fullmatch(text):
        for order in ("dmy", "mdy", "ymd"):
            day, month, year = (parts[1 + order.index(letter)].lower() for letter in "dmy")
            if len(day) <= 2 and len(year) in (2, 4):
                with suppress(ValueError):
                    number = int(month) if month.isdigit() else 1 + _MONTHS.index(month[:3])
                    full_year = int(year) + 2000 * (len(year) == 2)
                    found[order] = date(full_year, number, int(day)).toordinal() * DAY
    return found
