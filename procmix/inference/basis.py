"""A basis of the functions of the fixed effects in which dates and polynomials lose no digits."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from procmix.arrays import Floats
from procmix.design.model import Design
from procmix.inference.linear_algebra import Matrix


def conditioned_functions(design: Design) -> Floats:
    """The rows that give the coefficients of the well-conditioned basis of X."""
    aliasing = design.aliasing
    rows, identity = np.zeros((aliasing.rank, design.fixed_width)), np.eye(aliasing.rank)
    if aliasing.basis is None:
        rows[:, aliasing.kept] = identity
    else:
        rows[:, aliasing.kept] = solve_triangular(aliasing.basis.toarray()[aliasing.kept], identity)
    return rows


def coordinates_of(design: Design, rows: Matrix) -> Matrix:
    """The rows as combinations of `conditioned_functions`. Also X's rows in the well-conditioned basis."""
    aliasing = design.aliasing
    return rows[:, aliasing.kept] if aliasing.basis is None else rows @ aliasing.basis
