"""Split text into a header and rows, leaving out the titles and notes around them."""

import csv
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxce.io import cf
from jaxce.io.fields import decimal_mark, is_missing, is_value, to_numbers
from jaxce.io.options import Options

Row = tuple[int, list[str]]  # a line number and its fields

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 200
_UNIT = re.compile(r"[\[(].*[\])]|deg(rees?)?([_ ]?[a-z]+)?|°.?|utc|[kcm]?m|%", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Fields of text, of shape (rows, columns), with a name and a unit for each column."""

    fields: np.ndarray
    lines: np.ndarray
    names: list[str] | None = None
    units: list[str] | None = None
    separator: str = " "
    given_decimal: str | None = None
    short_line: int | None = None  # the first line with fewer fields than the others
    is_points: bool = False  # whether the format itself says that each row is a point

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark, or None if the table does not show it."""
        return self.given_decimal or decimal_mark(self.fields.T.tolist(), self.separator)

    def numbers(self, rows: slice | np.ndarray, columns: slice | int) -> np.ndarray:
        """Convert the fields in these rows and columns to numbers, with NaN for gaps."""
        fields = self.fields[rows, columns]
        lines = np.repeat(self.lines[rows], fields[:1].size)
        values = to_numbers(fields.ravel().tolist(), lines.tolist(), self.decimal)
        return values.reshape(fields.shape)


def split_table(lines: list[str], options: Options, separator: str | None = None) -> Table:
    """Find the table in these lines of text, and split it into its header and its fields."""
    comments = [(number, line) for number, line in enumerate(lines, 1) if _is_comment(line)]
    lines = list(lines)
    for number, _ in comments:
        lines[number - 1] = ""
    separator = separator or _separator(lines, options.decimal)
    rows = _split(lines, separator)
    filled = [row for row in rows if any(row[1])]
    if not filled:
        raise ValueError("It holds no rows of numbers.")
    sample = [fields for _, fields in filled[:_SAMPLE]]
    width = _usual_width(sample)
    numeric = _numeric_columns(sample, width)
    start = _first_data_row(filled, numeric)
    header, units, start = _header(filled, start, width)
    if header is None:
        above = [line for number, line in comments if number < filled[start][0]]
        header = _commented_header(above, separator, width, options)
    end = _end_of_data(filled, start, numeric)
    first, last = filled[start][0], filled[end - 1][0]
    body = [row for row in rows if first <= row[0] <= last and row[1] != header]
    if width > 1 or 2 * (end - start) - 1 <= len(body):
        body = [row for row in body if len(row[1]) > 1 or any(row[1])]
    else:
        # In a single column, an empty line is how a gap is saved.
        skipped = {number for number, _ in comments}
        body = [(number, fields or [""]) for number, fields in body if number not in skipped]
    return _rectangle(body, header, units, width, separator, options)


def _is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(("#", "//", "```")) and not is_missing(re.split(r"[\s,;|]", line)[0])


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [_bare(field) for field in fields]) for fields in reader]
    except csv.Error:
        raise ValueError(f"Line {reader.line_num} is in a quotation that never closes.") from None


def _bare(field: str) -> str:
    """Strip the spaces and quotes that spreadsheets put around a field."""
    field = field.strip()
    if field.startswith(("'", '="')):
        field = field.removeprefix("=").strip("'\"").strip()
    return field


def _separator(lines: list[str], decimal: str | None) -> str:
    """Return the separator that gives the most values. A ``sep=`` line is obeyed and removed."""
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        lines[0] = ""
        return declared[1]
    sample = [line for line in lines[: 10 * _SAMPLE] if line.strip()][:_SAMPLE]

    def score(separator: str) -> float:
        rows = [fields for _, fields in _split(sample, separator) if len(fields) > 1]
        if len(rows) < len(sample) / 3:
            return 0
        share = sum(sum(map(is_value, fields)) / len(fields) for fields in rows) / len(sample)
        # Commas and spaces also occur inside numbers, dates and names.
        return share * (4 if separator in "\t;|" else 1)

    best = max(_SEPARATORS, key=score)
    if score(best) == 0:
        return "\t"
    if best == "," and all(re.fullmatch(r"-?\d+(,\d+)?|[^,]*", line.strip()) for line in sample):
        if decimal is None:
            raise ValueError(
                "It may hold two columns, or one with decimal commas; pass --decimal . for two or "
                "--decimal , for one."
            )
        return "\t" if decimal == "," else ","
    return best


def _usual_width(sample: list[list[str]]) -> int:
    data = [fields for fields in sample if any(field and is_value(field) for field in fields)]
    counts = Counter(len(fields) for fields in data or sample)
    return max(counts, key=lambda width: (counts[width], width))


def _numeric_columns(sample: list[list[str]], width: int) -> list[int]:
    rows = [fields for fields in sample if len(fields) == width]
    return [
        column
        for column in range(width)
        if 2 * sum(is_value(fields[column]) for fields in rows) >= len(rows)
    ]


def _is_data(fields: list[str], numeric: list[int]) -> bool:
    present = [fields[column] for column in numeric if column < len(fields) and fields[column]]
    return 2 * sum(map(is_value, present)) > len(present)


def _first_data_row(rows: list[Row], numeric: list[int]) -> int:
    for place, (_, fields) in enumerate(rows):
        following = rows[min(place + 1, len(rows) - 1)][1]
        # A lone year or date above the header is a title.
        title = sum(map(bool, fields)) == 1 and not _is_data(following, numeric)
        if _is_data(fields, numeric) and not (title and len(numeric) > 1):
            return place
    raise ValueError("It holds no rows of numbers.")


def _header(rows: list[Row], start: int, width: int) -> tuple[list[str] | None, list[str], int]:
    """Return the columns' names, their units, and the index of the first row of data.

    That row may be a faulty one.
    """
    sample = [fields for _, fields in rows[start : start + _SAMPLE]]
    used = len({column for fields in sample for column, field in enumerate(fields) if field})

    def has_names(place: int) -> bool:
        names = [field for field in rows[place][1] if field]
        enough = len(names) >= max(used - 1, min(used, 2)) or (
            used == 2 and len(rows[place][1]) == 2 and not rows[place][1][0]
        )
        fits = len(names) <= width or rows[place][1][0].isidentifier()
        return (
            enough and fits and not any(is_value(name) and not is_missing(name) for name in names)
        )

    for place in reversed(range(start)):
        fields = rows[place][1]
        if place and has_names(place - 1) and any(map(_UNIT.fullmatch, fields)):
            return rows[place - 1][1], [field.strip("[]()") for field in fields], place + 1
        if has_names(place):
            after = rows[place + 1][1]
            ruled = place + 2 < len(rows) and all(re.fullmatch("[-=:_]*", field) for field in after)
            if ruled:
                line = rows[place + 1][0]
                warnings.warn(f"Line {line} was left out as an underline.", stacklevel=2)
            return fields, [], place + 1 + ruled
    return None, [], start


def _commented_header(
    comments: list[str], separator: str, width: int, options: Options
) -> list[str] | None:
    """Find a header such as ``# x y value``, which unlike a remark names a coordinate."""
    names = _split([comments[-1].lstrip("#/ ")], separator)[0][1] if comments else []
    known = (cf.is_axis_name(name) or name in (options.coords or ()) for name in names)
    return names if len(names) == width and any(known) else None


def _end_of_data(rows: list[Row], start: int, numeric: list[int]) -> int:
    end = len(rows)
    while end > start + 1:
        line, fields = rows[end - 1]
        first = next(field for field in fields if field)
        worded = not is_value(first) and re.search(r"[^\W\d]{3}", first)
        if not (worded and (_SUMMARY.match(first) or not _is_data(fields, numeric))):
            break
        warnings.warn(f"Line {line} ({first[:30]!r}) was left out as a note.", stacklevel=2)
        end -= 1
    return end


def _rectangle(
    body: list[Row],
    header: list[str] | None,
    units: list[str],
    width: int,
    separator: str,
    options: Options,
) -> Table:
    if header is not None:
        if len(header) == width - 1 and any(fields[-1] for _, fields in body):
            labels = [fields[0] for _, fields in body]
            if len(set(labels)) == len(labels):
                header = ["", *header]  # R leaves out the name of its row labels
        named = max(place for place, name in enumerate(header, 1) if name)
        if separator == " " and named > width and len(body) > 1:
            header = None  # a title of many words
        else:
            width = max(named, len(header) if len(header) <= width else 0)
    short = [line for line, fields in body if len(fields) < width and any(fields)]
    for line, fields in body:
        cut = line in short[:1] and (separator == " " or line == body[-1][0])
        if cut or any(fields[width:]):
            cause = "is the file truncated?" if cut else "is there a stray separator?"
            raise ValueError(f"Line {line} has {len(fields)} fields, not {width}; {cause}")
    table = np.array([(fields + [""] * width)[:width] for _, fields in body], dtype=object)
    names = None if header is None else (header + [""] * width)[:width]
    units = (units + [""] * width)[:width]
    used = np.flatnonzero((table != "").any(axis=0) | [bool(name) for name in names or [""]])
    kept = slice(used[0], used[-1] + 1)
    if names is None and used[-1] + 1 - used[0] < width:
        warnings.warn(
            "Empty columns at the edge were left out; write NA to keep them.", stacklevel=2
        )
    return Table(
        fields=table[:, kept],
        lines=np.array([line for line, _ in body]),
        names=names and names[kept],
        units=units[kept],
        separator=separator,
        given_decimal=options.decimal,
        short_line=short[0] if short else None,
    )
