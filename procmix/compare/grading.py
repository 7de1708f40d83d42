"""How near a figure is to the one that was printed."""

from __future__ import annotations

import math
from decimal import Decimal
from enum import StrEnum

from msgspec import Struct

from procmix.compare.sheet import INFINITE, NO_VALUE, is_number
from procmix.report.table import Cell

# SAS stops short of the optimum. That moves an estimate by a share of itself, and one near zero by a share
# of the largest in its column. The second allowance is capped, so that it never covers a leading digit.
RELATIVE = 2e-3
OF_LARGEST = 2e-4
CAP = 0.02
LIKELIHOOD = 1e-6  # flat at the optimum, so it moves far less
_ROUND_OFF = 1e-9  # what another machine's arithmetic can change
_BOUND_SLACK = 1.05  # of "<.0001"


class Grade(StrEnum):
    EQUAL = "equal"  # to the printed digits
    CLOSE = "close"  # within tolerance
    DIFFERENT = "different"


class Scale(Struct, frozen=True):
    """What a figure's tolerance depends on, besides the figure."""

    largest: float = 0.0  # magnitude in its column
    is_likelihood: bool = False
    rtol: float | None = None  # replaces the default allowances


def number_in(cell: Cell) -> float | None:
    """The value of a printed figure or of a cell; the bound, for "<.0001"."""
    if not isinstance(cell, str):
        return cell
    if cell in INFINITE:
        return INFINITE[cell] * math.inf
    return float(cell.lstrip("<>")) if is_number(cell) else None


def grade(printed: Cell, ours: Cell, scale: Scale) -> Grade:
    """`printed` is text, which shows its own precision, or an unrounded number."""
    want, got = number_in(printed), number_in(ours)
    if want is None or got is None:
        both_missing = ours is None and (not printed or printed in NO_VALUE) and want is None
        return Grade.EQUAL if both_missing else Grade.DIFFERENT
    if math.isinf(want) or math.isinf(got):
        return Grade.EQUAL if want == got else Grade.DIFFERENT
    if isinstance(printed, str) and printed[0] in "<>":
        return _grade_bound(printed[0], want, got)
    equal, close = _allowances(printed, want, got, scale)
    miss = abs(got - want)
    return Grade.EQUAL if miss <= equal else Grade.CLOSE if miss <= close else Grade.DIFFERENT


def distance(printed: Cell, ours: Cell) -> float:
    """The relative difference, from 0 to 2, by which findings are ranked."""
    want, got = number_in(printed), number_in(ours)
    if want is None or got is None or not math.isfinite(want - got):
        return 2.0
    return abs(got - want) / max(abs(got), abs(want)) if got != want else 0.0


def _grade_bound(side: str, bound: float, got: float) -> Grade:
    if side == ">":
        return Grade.EQUAL if got > bound else Grade.DIFFERENT
    return Grade.EQUAL if got < bound else Grade.CLOSE if got < _BOUND_SLACK * bound else Grade.DIFFERENT


def _allowances(printed: Cell, want: float, got: float, scale: Scale) -> tuple[float, float]:
    """The greatest differences that are still equal, and still close."""
    size = abs(want)
    if printed in ("0", 0) or 0 < size < _ROUND_OFF * scale.largest:  # zero, or noise such as 3.55E-15
        noise = 10 * _ROUND_OFF * (scale.largest or 1)
        return noise, (noise if scale.rtol is not None else 1000 * noise)
    unit = _last_digit(printed) if isinstance(printed, str) else _ROUND_OFF * size
    if unit == 1 and got == round(got):  # a count
        return 0.0, 0.0
    rounding = 0.5001 * unit
    if scale.rtol is not None:
        return rounding, rounding + scale.rtol * size
    if scale.is_likelihood:
        return rounding, unit + LIKELIHOOD * size
    return rounding, rounding + RELATIVE * size + min(OF_LARGEST * scale.largest, CAP * size)


def _last_digit(text: str) -> float:
    return float(f"1e{Decimal(text).as_tuple().exponent}")
