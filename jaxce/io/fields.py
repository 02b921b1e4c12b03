"""Read the fields of a table as numbers or dates, however they are spelt."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "null", "none", "nil", "missing"}
MISSING |= {"nd", "n.d.", "nodata", "no data", "-", "--", "---", "\u2013", "\u2014", ".", "..", "?"}
MISSING |= {"*", "\\n", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#null!", "#nv", "nat"}

_NUMBER = re.compile(
    r"[-+]?((\d+([.,'\u2019]\d+| \d{3}(?!\d))*\.?|[.,]\d+)([eEdD][-+]?\d+)?|[iI]nf)"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}"
    rf"|(\d\d?[-/. ]*)?{_MONTH}[-/., ]+(\d\d?,? )?\d\d(\d\d)?)"
    r"([T ]\d\d?(:[\d:.]+)?( ?[ap]m)? ?(z|utc|[-+][\d:]+)?)?",
    re.IGNORECASE,
)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\u2019 ])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")


def is_missing(field: str) -> bool:
    """Return whether a field is empty or one of the usual spellings of "not available"."""
    return field.lower() in MISSING


def is_number(field: str) -> bool:
    """Return whether a field looks like a number, with either decimal mark."""
    return _NUMBER.fullmatch(field) is not None


def is_date(field: str) -> bool:
    """Return whether a field looks like a date."""
    return _DATE.fullmatch(field) is not None and not _GROUPED.fullmatch(field)


def is_value(field: str) -> bool:
    """Return whether a field is a number, a date or a mark for a gap, and not a name or a note."""
    return is_number(field) or is_missing(field) or is_date(field)


def decimal_mark(columns: Iterable[Sequence[str]], separator: str) -> str | None:
    """Return the decimal mark that the numbers show, or None if 1,234 could be read either way."""
    shown, doubtful, beside_hundreds = set(), set(), False
    for column in columns:
        marks, hundreds = set(), False
        for field in set(column[:: 1 + len(column) // 20_000]):
            if _EITHER_WAY.fullmatch(field):
                marks.add(field[-4])
            elif grouped := _GROUPED.fullmatch(field):
                shown.add((grouped[3] or {".": ",", ",": "."}.get(grouped[1], " "))[0])
            elif is_number(field) and not is_date(field):
                shown.update(field)
                hundreds |= len(field.lstrip("-")) == 3 and field[-3:].isdigit()
        doubtful |= marks
        beside_hundreds |= hundreds and bool(marks)
    shown &= {".", ","}
    if shown:
        return shown.pop() if len(shown) == 1 else None
    if doubtful == {","}:
        return "," if separator == ";" and not beside_hundreds else None
    return None if "," in doubtful or (separator == ";" and beside_hundreds) else "."


def to_numbers(fields: Sequence[str], lines: Sequence[int], decimal: str | None) -> np.ndarray:
    """Convert fields to float64, with NaN for gaps.

    ``lines`` are their line numbers, for messages.
    """
    numbers = np.empty(len(fields))
    for place, field in enumerate(fields):
        try:
            numbers[place] = _to_number(field, decimal)
        except ValueError:
            if _EITHER_WAY.fullmatch(field):
                fault = "has a decimal or a thousands mark; pass --decimal . or --decimal ,"
            else:
                fault = "is not a number; correct it, or leave the field empty for a gap."
            raise ValueError(f"Line {lines[place]}: {field[:40]!r} {fault}") from None
    return numbers


def _to_number(field: str, decimal: str | None) -> float:
    if decimal == "." and "_" not in field:
        try:
            return float(field)
        except ValueError:
            pass
    if is_missing(field):
        return math.nan
    either_way = _EITHER_WAY.fullmatch(field)
    if not is_number(field) or (either_way and decimal is None):
        raise ValueError(field)
    if (grouped := _GROUPED.fullmatch(field)) and not (either_way and grouped[1] == decimal):
        field = field.replace(grouped[1], "")
    return float(field.lower().replace(",", ".").replace("d", "e"))


def compact_dates(fields: Sequence[str], named_as_time: bool) -> np.ndarray | None:
    """Read dates that are written as 19580329, or return None.

    In a column that is named as time, they may also be written as 195803.
    """
    formats = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    formats |= {6: "%Y%m", 10: "%Y%m%d%H"} if named_as_time else {}
    width = len(fields[0])
    digits = re.compile(rf"(1[6-9]|2[0-2])\d{{{max(width - 2, 0)}}}")
    if width not in formats or not all(digits.fullmatch(field) for field in fields):
        return None
    dates = pd.to_datetime(list(fields), format=formats[width], errors="coerce")
    return None if dates.hasnans else dates.to_numpy()


def to_dates(fields: Sequence[str], lines: Sequence[int], day_first: bool | None) -> np.ndarray:
    """Convert fields to dates. Those with a time zone are put in UTC."""
    parts = [_DAY_AND_MONTH.fullmatch(field) for field in fields]
    numeric = [(part, line) for part, line in zip(parts, lines, strict=True) if part]
    if numeric and day_first is None:
        day_first = _day_comes_first(numeric)
    if any(len(part[4]) == 2 for part, _ in numeric):
        warnings.warn("Years of two digits were taken to be 1969 to 2068.", stacklevel=2)

    def year_first(part: re.Match[str]) -> str:
        day, month = (part[1], part[3]) if day_first else (part[3], part[1])
        century = "" if len(part[4]) == 4 else "19" if int(part[4]) >= 69 else "20"
        return f"{century}{part[4]}-{month:0>2}-{day:0>2}{part[5]}"

    texts = [year_first(part) if part else field for part, field in zip(parts, fields, strict=True)]
    # "Jan-20" is how spreadsheets show a month; the parser would take 20 for the day.
    texts = [re.sub(r"^([A-Za-z]+)[- ](\d\d)$", r"1 \1 \2", text) for text in texts]
    dates = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    for field, text, line, date in zip(fields, texts, lines, dates, strict=True):
        swapped = (iso := re.match(r"\d{4}\D(\d\d?)\D", text)) and int(iso[1]) > 12
        if pd.isna(date) or swapped or not is_date(field):
            raise ValueError(f"Line {line}: {field[:40]!r} is not a date; write it as YYYY-MM-DD.")
    return dates.tz_localize(None).to_numpy()


def _day_comes_first(dates: list[tuple[re.Match[str], int]]) -> bool:
    if any(int(part[1]) > 12 or part[2] == "." for part, _ in dates):
        return True
    if any(int(part[3]) > 12 for part, _ in dates):
        return False
    for part, line in dates:
        if int(part[1]) != int(part[3]):
            raise ValueError(
                f"Line {line}: {part[0]!r} may have its day or its month first; pass --day-first "
                "or --month-first."
            )
    return True
