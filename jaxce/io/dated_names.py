"""Find the dates in the names of files and bands, and put other dates in their place."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_YEAR = r"(?<!\d)(?P<Y>(?:1[89]|2[01])\d\d)"
_DAY = _YEAR + r"(?P<mark>[-_.]?)(?P<m>\d\d)(?P=mark)(?P<d>\d\d)"
_DAY_OF_YEAR = _YEAR + r"(?P<j>\d{3})"
_MINUTES = r"(?P<H>\d\d)[-_:.h]?(?P<M>\d\d)(?:[-_:.m]?(?P<S>\d\d))?"
_END = r"(?!\d)"
# A wrong day, as in 2020-02-31, must not pass for the month before it.
_LAST_NUMBER = r"(?![-_.]?\d)"
# The ways to write a date, in the order in which they are tried.
_SPELLINGS = (
    _DAY + "[T ]" + _MINUTES + _END,
    _DAY + r"T(?P<H>\d\d)" + _END,
    _DAY + r"(?P<H>\d\d)(?:(?P<M>\d\d)(?P<S>\d\d)?)?" + _END,
    _DAY + _END,
    r"(?:(?<=A)|(?<=doy))" + _DAY_OF_YEAR,
    _YEAR + r"(?:[-_.]|[-_.]?doy)?(?P<j>\d{3})(?![\da-z])",
    _YEAR + r"[-_.]?(?P<m>\d\d)" + _LAST_NUMBER,
    r"(?<![\dA-Za-z])" + _YEAR + _LAST_NUMBER,
)
# Digits after a date may be a tile or a version, so they count only if the days alone repeat.
_LOOSE_TIMES = tuple(day + "[-_.]" + _MINUTES + _END for day in (_DAY, _DAY_OF_YEAR))
_FIELDS = "YmdjHMS"  # as ``strftime`` names them


class NamedDate(NamedTuple):
    """A date in a name. ``unit`` is "day", also with a time of day, or else "month" or "year"."""

    date: np.datetime64
    unit: str
    match: re.Match[str]


def find_date(name: str, spellings: Sequence[str] = _SPELLINGS) -> NamedDate | None:
    """Return the first date in a name, or None. A month or a year stands for its first day.

    Example:
        >>> str(find_date("MOD13Q1.A2020036.h12v10.tif").date)[:10]
        '2020-02-05'
    """
    for spelling in spellings:
        for match in re.finditer(spelling, name):
            fields = [field for field in _FIELDS if match.groupdict().get(field)]
            text, form = " ".join(match[field] for field in fields), "%" + " %".join(fields)
            try:
                date = datetime.datetime.strptime(text, form)
            except ValueError:
                continue
            if date.year == int(match["Y"]):  # Day 366 may fall in the next year.
                unit = "day" if {"d", "j"} & set(fields) else "month" if "m" in fields else "year"
                return NamedDate(np.datetime64(date, "ns"), unit, match)
    return None


def find_dates(names: Sequence[str]) -> list[NamedDate | None]:
    """Return the date in each name, with the time of day if only that tells the names apart."""
    found = [find_date(name) for name in names]
    if len({each.date for each in found if each}) < len(names):
        timed = [find_date(name, _LOOSE_TIMES) for name in names]
        if len({each.date for each in timed if each}) == len(names):
            return timed
    return found


def date_text(date: object) -> str:
    """Write a date of any calendar in ISO form, without a time of day that is midnight."""
    text = str(np.datetime_as_string(date, "s") if isinstance(date, np.datetime64) else date)
    return text.replace(" ", "T").removesuffix("T00:00:00")


def name_for_date(stem: str, date: object) -> str:
    """Return a name like ``stem`` for another date, in the same spelling if that can hold it.

    Example:
        >>> name_for_date("ndvi_2020_01_05_v2", np.datetime64("2021-03-04"))
        'ndvi_2021_03_04_v2'
    """
    plain, found = date_text(date).replace(":", ""), find_date(stem)
    if found is None:
        return f"{stem}_{plain}"
    if isinstance(date, np.datetime64):
        name = stem
        for field in _FIELDS:
            if found.match.groupdict().get(field):
                start, end = found.match.span(field)
                name = name[:start] + pd.Timestamp(date).strftime(f"%{field}") + name[end:]
        if (again := find_date(name)) and again.date == date:
            return name
    return stem[: found.match.start()] + plain + stem[found.match.end() :]
