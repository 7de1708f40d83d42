"""The formats that PROC FORMAT defines."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from msgspec import Struct

_FUZZ = 1e-12  # SAS's default for matching a number to a range


class Range(Struct, frozen=True):
    """Numbers or strings from `low` to `high`. None or an infinity is LOW or HIGH, and NaN is missing."""

    low: Any
    high: Any
    label: str
    low_open: bool = False
    high_open: bool = False

    def holds(self, value: Any) -> bool:
        if value != value or self.low != self.low:
            return self.low != self.low and (value != value or value <= self.high)
        if _same(value, self.low):
            return not self.low_open
        if _same(value, self.high):
            return not self.high_open
        return (self.low is None or self.low < value) and (self.high is None or value < self.high)


def _same(value: Any, end: Any) -> bool:
    return value == end or (isinstance(value, float) and end is not None and abs(value - end) <= _FUZZ)


class UserFormat(Struct, frozen=True):
    name: str  # upper case, with a leading $ if it is for character values
    ranges: tuple[Range, ...]
    other: str | None = None

    @property
    def width(self) -> int:
        return max([len(self.other or ""), *(len(each.label) for each in self.ranges), 1])

    def label(self, value: Any) -> str | None:
        return next((each.label for each in self.ranges if each.holds(value)), self.other)


Catalog: TypeAlias = Mapping[str, UserFormat]
