"""Dates and numbers as people write them. What could be read two ways is refused."""

import datetime
import math
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from falp.envs.core import Array

WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?", re.IGNORECASE)
MERGED = "#merged"  # stands for a cell that a merged number above it covers
BLANKS = {"", MERGED, "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "closed"}

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"[ T,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|[+-]\d\d:?\d\d)?$", re.IGNORECASE
)
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_SERIALS, _SERIAL_ZERO = range(25_000, 75_000), datetime.date(1899, 12, 30)


class DateParts(NamedTuple):
    """A year and two more numbers, which are the month and the day if `ordered`."""

    year: int
    first: int
    second: int
    ordered: bool


@lru_cache(maxsize=100_000)
def date_parts(text: str, serials: bool = False) -> DateParts | None:
    """None if this is no date. With `serials`, a spreadsheet's count of days is one."""
    text = _TIME.sub("", text.lower().lstrip("'"))
    if serials and re.fullmatch(r"\d{5}([.,]0+)?", text) and int(text[:5]) in _SERIALS:
        return DateParts(*(_SERIAL_ZERO + datetime.timedelta(int(text[:5]))).timetuple()[:3], True)
    if compact := re.fullmatch(r"((?:19|20)\d\d)([01]\d)([0-3]\d)", text):
        return DateParts(int(compact[1]), int(compact[2]), int(compact[3]), True)
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    words = [word for word in words if not WEEKDAY.fullmatch(word) and word not in "年月日"]
    numbers = [word for word in words if word.isascii() and word.isdigit()]
    if len(words) != 3 or max(map(len, numbers), default=9) > 4:
        return None
    if len(numbers) == 2:
        (name,) = (word for word in words if word not in numbers)
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return (
            DateParts(_year(year), _MONTHS.index(name[:3]) + 1, int(day), True)
            if name[:3] in _MONTHS
            else None
        )
    if len(numbers) < 3 or any(len(number) == 3 for number in numbers):
        return None
    if len(numbers[0]) == 4:
        return DateParts(int(numbers[0]), int(numbers[1]), int(numbers[2]), True)
    return DateParts(_year(numbers[2]), int(numbers[0]), int(numbers[1]), False)


def dates_from(
    parts: Sequence[DateParts], lines: Sequence[int], dayfirst: bool | None
) -> list[datetime.date]:
    loose = [each for each in parts if not each.ordered and each.first != each.second]
    if dayfirst is None and loose:
        dayfirst = any(each.first > 12 for each in loose)
        if dayfirst == any(each.second > 12 for each in loose):
            fault = (
                "are written both ways round"
                if dayfirst
                else "could have the day or the month first"
            )
            raise ValueError(
                f"the dates {fault}, as in {loose[0].first}/{loose[0].second}/{loose[0].year}. "
                "Pass --day-first or --month-first (dayfirst= in Python)."
            )
    dates = []
    for (year, first, second, ordered), line in zip(parts, lines, strict=True):
        month, day = (second, first) if dayfirst and not ordered else (first, second)
        try:
            dates.append(datetime.date(year, month, day))
        except ValueError:
            raise ValueError(
                f"line {line} has day {day} of month {month} of {year}, which is no date"
            ) from None
    return dates


def require_daily(days: Array, what: str) -> None:
    """Refuse distinct, sorted day numbers that are a week or more apart throughout."""
    gaps = np.diff(days)
    if len(gaps) > 1 and np.median(gaps) >= 7 and (gaps < 7).sum() <= min(2, len(gaps) // 3):
        period = "weekly" if np.median(gaps) < 28 else "monthly"
        raise ValueError(
            f"{what} are {period}, and orders need the sales of each day. If sales really happen "
            "only on these days, list the days between them too, as 0 or as closed."
        )


def is_number(text: str) -> bool:
    return text.isdecimal() or _NUMBER.fullmatch(_bare(text)) is not None


def stated_mark(decimal: str | None) -> str | None:
    return {"point": ".", "comma": ",", ".": ".", ",": ","}.get(decimal or "")


def decimal_mark(texts: Iterable[str], used: Iterable[str]) -> str:
    """The mark that `texts` show to be the decimal one. Those `used` must not stay in doubt."""
    marks = set()
    marked_texts = (text for text in texts if not text.isalnum() and "e" not in text.lower())
    for text in {_bare(text) for text in marked_texts if is_number(text)}:
        if (grouped := _GROUPED.fullmatch(text)) and grouped[2]:
            marks.add("." if grouped[1] == "," else ",")
        elif not grouped and (last := re.search(r"([.,])\d*$", text)):
            marks.add(last[1])
    marked = [
        text for text in map(_bare, used) if re.search("[.,]", text) and "e" not in text.lower()
    ]
    if len(marks) != 1 and marked:
        fault = (
            "both a point and a comma are used for decimals"
            if marks
            else f"{marked[0]} could be thousands or a fraction"
        )
        raise ValueError(f"{fault}. Pass --decimal point or --decimal comma (decimal= in Python).")
    return marks.pop() if len(marks) == 1 else "."


def number_from(text: str, mark: str, line: int) -> float:
    """NaN for a blank."""
    if text.lower() in BLANKS:
        return math.nan
    bare = _bare(text)
    whole, _, fraction = bare.partition(mark)
    if "e" in bare.lower():
        whole, _, fraction = bare.replace(",", ".").partition(".")
    elif _GROUPED.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    plain = is_number(text) and not re.search("[.,]", whole + fraction)
    if plain and math.isfinite(value := float(f"{whole}.{fraction}" if fraction else whole)):
        return value
    raise ValueError(f"line {line} has {text!r}, which is not a number; correct it")


def _bare(text: str) -> str:
    text = re.sub(
        r"(?<=\d)[ '’](?=\d{3}\b)", "", normalize("NFKC", text).lstrip("'").replace("−", "-")
    )
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _year(text: str) -> int:
    return int(text) + (0 if len(text) == 4 else 2000 if int(text) < 70 else 1900)
