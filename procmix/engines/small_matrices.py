"""Products of stacks of matrices, shaped (..., blocks, rows, columns).

NumPy calls BLAS for each matrix of a stack, which for tiny ones costs ten times the arithmetic. Such a stack
is therefore laid out with its blocks innermost in memory, where each step is one long vector operation.
The layout never changes a result.
"""

from __future__ import annotations

import numpy as np

from procmix.arrays import Floats

_TINY = 4  # rows
_MANY = 200  # blocks


def laid_out(stack: Floats) -> Floats:
    """With its first axis, the blocks, innermost if that pays."""
    if len(stack) < _MANY or stack.shape[1] > _TINY:
        return stack
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(stack, 0, -1)), -1, 0)


def times(left: Floats, right: Floats) -> Floats:
    if is_innermost(left) and is_innermost(right):
        return np.einsum("...ij,...jk->...ik", left, right)
    return left @ right


def outer(columns: Floats) -> Floats:
    """Each matrix times its transpose."""
    if is_innermost(columns):
        return times(columns, columns.mT)
    return columns @ columns.mT.copy()  # without the copy NumPy takes a path that is slow for small matrices


def total_crossproduct(left: Floats, right: Floats) -> Floats:
    """Σ L'R over the blocks."""
    if is_innermost(left) and is_innermost(right):
        return (np.moveaxis(left, -3, -1) @ right.swapaxes(-3, -2)).sum(axis=-3)
    return _one_above_another(left).mT @ _one_above_another(right)


def each_times(stack: Floats, matrix: Floats) -> Floats:
    """Every matrix of a stack with one axis of blocks, times the same one."""
    if is_innermost(stack):
        return np.moveaxis(matrix.T @ np.moveaxis(stack, 0, -1), -1, 0)
    return (_one_above_another(stack) @ matrix).reshape(*stack.shape[:-1], -1)


def _one_above_another(stack: Floats) -> Floats:
    return stack.reshape(*stack.shape[:-3], stack.shape[-3] * stack.shape[-2], stack.shape[-1])


def is_innermost(stack: Floats) -> bool:
    return stack.shape[-3] >= _MANY and stack.strides[-3] == stack.itemsize
