"""The rank of effects side by side, such as [X Z], without forming a dense matrix of them.

Effects that others span are dropped. The widest of the rest, with any that have the same levels, is made
orthonormal within each level, and only the remaining columns need a factorization.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from msgspec import Struct
from scipy import sparse

from procmix.arrays import Floats, Ints
from procmix.codes import is_nested, renumber
from procmix.design.aliasing import find_aliasing
from procmix.design.model import Term
from procmix.inference.linear_algebra import Matrix, SemidefiniteFactor, dense
from procmix.structs import replace

DENSE_ENTRIES = 30_000  # up to here, dense arithmetic is the quicker
DENSE_COLUMNS = 5_000  # above this, cross-products stay sparse
FEW_TABLES = 4  # each is a pass over the rows
DEPENDENT = 1e-9  # a residual sum of squares, relative to the column's own
ROUNDING = 1e-13  # of a centred value, relative to the value


class Columns(Struct, frozen=True, eq=False, dict=True):
    """Columns in which a row has one entry: `value[row]`, or 1, at `column[row]`."""

    column: Ints
    width: int
    covariates: tuple[str, ...] = ()
    value: Floats | None = None

    @cached_property
    def _refines(self) -> dict[Columns, bool]:
        return {}

    @classmethod
    def of(cls, term: Term, *within: Term | Columns | None) -> Columns:
        """The term's columns, repeated for each level of some others."""
        columns = cls(term.column, term.width, tuple(sorted(term.covariates)), term.value)
        for other in filter(None, within):
            if columns.width == 1:
                columns = replace(columns, column=other.column, width=other.width)
            else:
                columns = columns.within(other.column, other.width)
        return columns

    def within(self, levels: Ints, count: int) -> Columns:
        codes = levels if self.width == 1 else levels.astype(np.int64) * self.width + self.column
        present, column = renumber(codes, count * self.width)
        return replace(self, column=column, width=len(present))

    def refines(self, other: Columns) -> bool:
        """Whether the rows of each column lie in one column of the other."""
        if other.width == 1 or other.column is self.column:
            return True
        if other not in self._refines:
            self._refines[other] = is_nested(self.column, self.width, other.column)
        return self._refines[other]

    def spans(self, other: Columns) -> bool:
        return self.covariates == other.covariates and self.refines(other)

    def sums(self, values: Floats | None) -> Floats:
        return np.bincount(self.column, values, self.width).astype(float, copy=False)

    def crossed_with(self, other: Columns) -> Floats:
        """The cross-products of the columns."""
        values = [value for value in (self.value, other.value) if value is not None]
        cells = self.column.astype(np.intp) * other.width + other.column
        sums = np.bincount(cells, reduce(np.multiply, values) if values else None, self.width * other.width)
        return sums.reshape(self.width, other.width).astype(float, copy=False)


def rank_of(effects: Sequence[Columns]) -> int:
    needed: list[Columns] = []
    for effect in sorted(effects, key=lambda effect: (-effect.width, len(effect.covariates))):
        if not any(other.spans(effect) for other in needed):
            needed.append(effect)
    if not needed:
        return 0
    needed = [_centred(effect, needed) for effect in needed]
    widest = needed[0]
    same = [e for e in needed if e.width == widest.width and widest.refines(e) and e.refines(widest)]
    rest = [effect for effect in needed if effect not in same]
    if sum(effect.width for effect in rest) > DENSE_COLUMNS:
        return find_aliasing(sparse.csr_array(_side_by_side(needed))).rank
    basis, rank = _orthonormal(widest, [effect.value for effect in same])
    if not rest:
        return rank
    products, overlap = dense(_cross_products(rest, rest)), _cross_products(basis, rest)
    squares = products.diagonal().copy()
    products -= dense(overlap.T @ overlap)
    return rank + SemidefiniteFactor.of(products, DEPENDENT, squares).rank


def _centred(effect: Columns, effects: Sequence[Columns]) -> Columns:
    """Without its column means where another effect spans them, so that a date keeps its digits."""
    if effect.value is None or not any(other.value is None and other.refines(effect) for other in effects):
        return effect
    value = effect.value - (effect.sums(effect.value) / np.maximum(effect.sums(None), 1)).take(effect.column)
    value[np.abs(value) <= ROUNDING * np.abs(effect.value)] = 0
    return replace(effect, value=value)


def _orthonormal(levels: Columns, values: Sequence[Floats | None]) -> tuple[list[Columns], int]:
    """Gram-Schmidt within every level at once, and the number of columns that are left."""
    basis: list[Floats] = []
    rank = 0
    for value in values:
        residual = np.ones(len(levels.column)) if value is None else value
        squares = left = levels.sums(residual * residual)
        for earlier in basis:
            residual = residual - earlier * levels.sums(earlier * residual).take(levels.column)
            left = levels.sums(residual * residual)
        independent = left > DEPENDENT * squares
        rank += int(independent.sum())
        basis.append(residual * (independent / np.sqrt(np.where(independent, left, 1))).take(levels.column))
    return [replace(levels, value=value) for value in basis], rank


def _cross_products(left: Sequence[Columns], right: Sequence[Columns]) -> Matrix:
    """A few small tables are added up directly, which spares the sparse matrices of all the rows."""
    cells = sum(effect.width for effect in left) * sum(effect.width for effect in right)
    if len(left) * len(right) <= FEW_TABLES and cells <= max(len(left[0].column), DENSE_ENTRIES):
        return np.block([[first.crossed_with(second) for second in right] for first in left])
    others = _side_by_side(right)
    return (others if left is right else _side_by_side(left)).T @ others


def _side_by_side(effects: Sequence[Columns]) -> Matrix:
    count, starts = len(effects[0].column), np.cumsum([0, *(effect.width for effect in effects)])
    columns = np.column_stack([e.column + start for e, start in zip(effects, starts, strict=False)])
    values = np.column_stack([np.ones(count) if effect.value is None else effect.value for effect in effects])
    if count * starts[-1] > DENSE_ENTRIES:
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(count + 1) * len(effects)), (count, starts[-1])
        )
    matrix = np.zeros((count, starts[-1]))
    matrix[np.arange(count)[:, None], columns] = values
    return matrix
