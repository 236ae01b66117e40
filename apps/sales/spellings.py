"""Dates, times and numbers as people write them. What could be read two ways is refused."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any
from unicodedata import normalize

import numpy as np

from falp.apps.sales.words import listed
from falp.envs.core import Array

MERGED = "#merged"  # stands for a cell that a merged number above it covers
MARKS = {"point": "point", "comma": "comma", ".": "point", ",": "comma"}
CURRENCY = re.compile(r"[A-Z]{0,2}[$£¥円\u20a0-\u20bf]")

_HOUR = r"(?<![\d:])\d\d?(?=[:h]\d\d)|(?<=\d{4} )\d\d?(?=\.\d\d)"  # a point follows a year only
_TIME = re.compile(rf"({_HOUR}).(\d\d)(?:[:.,]\d+)*(?: ?([ap])\.? ?m\b\.?)?", re.IGNORECASE)
_NUMBERS = {  # by their decimal mark
    "point": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(,\d{3})+|(?=\.\d))(\.\d*)?(e[+-]?\d+)?"),
    "comma": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+|(?=,\d))(,\d*)?(e[+-]?\d+)?"),
}
_SERIALS, _SERIAL_ZERO = range(25_000, 75_000), datetime.date(1899, 12, 30)
# A text's date if the month comes first, and if the day does. One of the two may be impossible.
Days = tuple[datetime.date | None, datetime.date | None]


@lru_cache(maxsize=100_000)
def days_in(text: str, serials: bool = False) -> Days | None:
    """None if this is no date. With `serials`, a spreadsheet's count of days is one."""
    if serials and re.fullmatch(r"\d{5}([.,]\d+)?", text) and int(text[:5]) in _SERIALS:
        text = str(_SERIAL_ZERO + datetime.timedelta(int(text[:5])))
    if time := _TIME.search(text):
        return _days_in(text[: time.start()].removesuffix("T") or text[time.end() :], timed=True)
    return _days_in(text, timed=False)


@lru_cache(maxsize=100_000)
def _days_in(text: str, timed: bool) -> Days | None:
    text = re.sub(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)", r"\1-\2-\3", text.lstrip("'"))
    if len(text) > 50 or not re.fullmatch(r"\D*((\d\d?|\d{4})(\D+|$)){2,3}", text):
        return None
    numbers = re.findall(r"\d+", text)
    if any(map(str.isalpha, text)):
        # A word such as "at" makes sense only before a time. Which time it is does not matter.
        day = _date_reader().get_date_data(text + " 1:00" * timed).date_obj
        if day is None or len(numbers) == 2:
            return day and (day.date(), day.date())
    year = "%Y" if len(numbers[-1]) == 4 else "%y"
    orders = ["%Y %m %d"] * 2 if len(numbers[0]) == 4 else [f"%m %d {year}", f"%d %m {year}"]
    found: Any = [None, None]
    for dayfirst, order in enumerate(orders):
        with suppress(ValueError):
            found[dayfirst] = datetime.datetime.strptime(" ".join(numbers), order).date()
    return tuple(found) if any(found) else None


@cache
def _date_reader() -> Any:
    from dateparser.date import DateDataParser

    settings = {"STRICT_PARSING": True, "PARSERS": ["absolute-time"], "DATE_ORDER": "DMY"}
    return DateDataParser(listed("languages"), use_given_order=True, settings=settings)


def minute_of(text: str) -> int | None:
    """The time of day in this text, in minutes after midnight."""
    if not (time := _TIME.search(text)):
        return None
    hour = int(time[1]) % 12 + 12 * (time[3] in "pP") if time[3] else int(time[1])
    return 60 * hour + int(time[2])


def day_comes_first(lines: Mapping[Days, int], stated: bool | None) -> bool:
    """Whether these dates, with the lines where they stand, have the day before the month."""
    ways = [way for way in (False, True) if stated in (None, way)]
    misfits = [[line for days, line in lines.items() if not days[way]] for way in ways]
    doubtful = [line for days, line in lines.items() if days[0] != days[1]]
    if all(misfits):
        fault = f"line {max(misfits)[0]} has its day and month the other way round"
    elif len(ways) == 2 and doubtful and not any(misfits):
        fault = f"the dates, as in line {doubtful[0]}, could have the day or the month first"
    else:
        return ways[misfits.index([])]
    raise ValueError(f"{fault}. Pass --day-first or --month-first (dayfirst= in Python).")


def require_daily(days: Array, what: str) -> None:
    """Refuse distinct, sorted day numbers that are a week or more apart throughout."""
    gaps = np.diff(days)
    if len(gaps) > 1 and np.median(gaps) >= 7 and (gaps < 7).sum() <= min(2, len(gaps) // 3):
        period = "weekly" if np.median(gaps) < 28 else "monthly"
        raise ValueError(
            f"{what} are {period}, and orders need the sales of each day. If sales really happen "
            "only on these days, list the days between them too, as 0 or as closed."
        )


def is_blank(text: str) -> bool:
    return text in ("", MERGED, "-", "–", "—") or text.lower() in listed("blank")


@lru_cache(maxsize=100_000)
def readings(text: str) -> dict[str, float]:
    """Its value with each decimal mark that it allows. There are none if it is no number."""
    bare = normalize("NFKC", text).strip("' ").replace("−", "-").lower()
    bare = re.sub(r"^\((.*)\)$", r"-\1", re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", "", bare))
    plain = {"point": bare.replace(",", ""), "comma": bare.replace(".", "").replace(",", ".")}
    values = {mark: float(plain[mark]) for mark, form in _NUMBERS.items() if form.fullmatch(bare)}
    # A number with an exponent comes from a program, so it says nothing of how people write here.
    return dict.fromkeys(_NUMBERS, *values.values()) if "e" in bare and len(values) == 1 else values


def decimal_mark(used: Iterable[str], others: Iterable[str] = ()) -> str:
    """The decimal mark that the figures `used` show, or else that the `others` do."""

    def shown(texts: Iterable[str]) -> set[str]:
        allowed = (readings(CURRENCY.sub("", text)) for text in texts)
        return {mark for marks in allowed if len(marks) == 1 for mark in marks}

    doubtful = [text for text in used if len(set(readings(text).values())) > 1]
    marks = shown(used) or (shown(others) if doubtful else {"point"})
    if len(marks) != 1:
        fault = f"{doubtful[0]} could be thousands or a fraction" if doubtful else "decimals vary"
        raise ValueError(f"{fault}. Pass --decimal point or --decimal comma (decimal= in Python).")
    return marks.pop()


def number_from(text: str, mark: str, line: int) -> float:
    """NaN for a blank."""
    if math.isfinite(value := readings(text).get(mark, math.nan)) or is_blank(text):
        return value
    raise ValueError(f"line {line} has {text!r}, which is not a number; correct it")
