"""The intervals of a fit's parameters, with what a summary says of their kinds."""

import math
from collections.abc import Mapping
from typing import Any

PROFILE, ROUGH = "profile", "rough"
LEGEND = {
    PROFILE: "from the restricted likelihood itself, since the standard error would mislead.",
    ROUGH: "from the standard error alone, which may mislead here.",
}


class MarkedIntervals(dict[str, Any]):
    """The ends ``(low, high)`` of each parameter's 95% interval.

    Attributes:
        kinds: By a label such as "range[1]": "profile", or "rough" for Wald's where that is
            unreliable. The others are Wald's too.
        note: Why the rough ones were not profiled.
    """

    def __init__(
        self, ends: Mapping[str, Any], kinds: Mapping[str, str] | None = None, note: str = ""
    ) -> None:
        super().__init__(ends)
        self.kinds, self.note = dict(kinds or {}), note

    @classmethod
    def of(cls, intervals: Mapping[str, Any]) -> "MarkedIntervals":
        """Return the intervals as they are, or without marks if they are a plain dict."""
        return intervals if isinstance(intervals, cls) else cls(intervals)

    @classmethod
    def from_stored(cls, ends: Mapping[str, Any], document: Mapping[str, Any]) -> "MarkedIntervals":
        """Give the ends the marks that a saved fit holds, if it has any."""
        kinds, note = document.get("interval_kinds", {}), document.get("interval_note", "")
        if type(kinds) is not dict or any(kind not in LEGEND for kind in kinds.values()):
            raise ValueError(f"its interval_kinds are {kinds!r}")
        if type(note) is not str:
            raise ValueError(f"its interval_note is {note!r}")
        return cls(ends, kinds, note)

    def stored_marks(self) -> dict[str, object]:
        """Return the entries that keep the marks in a saved fit. Older releases pass them by."""
        return {"interval_kinds": self.kinds, "interval_note": self.note} if self.kinds else {}

    def mark(self, label: str, low: float, high: float) -> str:
        """Name the kind of one interval, and any side on which the data do not limit it."""
        kind = self.kinds.get(label, "")
        sides = ["below"] * bool(low in (0, -math.inf)) + ["above"] * bool(high == math.inf)
        return f"{kind}, open {' and '.join(sides)}" if sides and kind == PROFILE else kind

    def legend(self) -> list[str]:
        """Return the lines that explain the marks."""
        lines = [f"{kind}: {text}" for kind, text in LEGEND.items() if kind in self.kinds.values()]
        return lines + [self.note] * bool(self.note)
