"""Which linear functions of the fixed effects the data determine, and why not the others."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from procmix.arrays import Bools, Floats, Ints, Sparse
from procmix.design.model import Design, Term
from procmix.inference.effects import describe_column
from procmix.inference.linear_algebra import CANCELLED

MAX_CELLS = 10_000_000  # the largest table that is searched for an empty cell


def is_estimable(design: Design, rows: Sparse, singular: float) -> Bools:
    estimable = np.ones(rows.shape[0], dtype=bool)
    estimable[_violations(design, rows, singular)[0]] = False
    return estimable


def explain(design: Design, row: Sparse, singular: float, levels: dict[str, int] | None = None) -> str:
    """Why one row is not estimable. `levels` are the level codes that it is about, if it is an LS-mean."""
    failed = _violations(design, row, singular)[1]
    involved = _terms_at(design, design.aliasing.null_space[:, failed].nonzero()[0])
    cell = next(filter(None, (_empty_cell(design, design.fixed[t], levels or {}) for t in involved)), None)
    if cell and levels is not None:
        return cell
    column = int(design.aliasing.aliased[failed.min()])
    place = _terms_at(design, np.array([column]))[0]
    aliased = describe_column(design, design.fixed[place], column - design.fixed_columns[place].start)
    others = _terms_at(design, design.aliasing.null_space[:, [failed.min()]].nonzero()[0])
    names = ", ".join(design.fixed[other].name for other in others if other != place)
    cause = (
        f"{aliased} is aliased with {names or 'nothing but zeros'}, and the coefficients do not allow for it"
    )
    return f"{cause}; also, {cell}" if cell else cause


def _violations(design: Design, rows: Sparse, singular: float) -> tuple[Ints, Ints]:
    """The rows and null vectors that are not orthogonal, relative to the aliased coefficient as in SAS."""
    null_space, width = design.aliasing.null_space, design.fixed_width
    fixed = rows if rows.shape[1] == width else rows[:, :width]
    departures = sparse.coo_array(fixed @ null_space)
    if not departures.nnz:
        return departures.row, departures.col
    aliased = design.aliasing.aliased[departures.col]
    own: Floats = np.abs(fixed[departures.row, aliased])
    terms = sparse.csr_array(abs(fixed) @ abs(null_space))[departures.row, departures.col]
    allowed = singular * np.where(own > 0, own, np.minimum(terms, 1)) + CANCELLED * terms
    violated = np.abs(departures.data) > allowed
    return departures.row[violated], departures.col[violated]


def _terms_at(design: Design, columns: Ints) -> list[int]:
    ends = [span.stop for span in design.fixed_columns]
    return sorted(set(np.searchsorted(ends, columns, side="right").tolist()))


def _empty_cell(design: Design, term: Term, levels: dict[str, int]) -> str | None:
    """Names a combination of a crossed term's levels that has no data, and agrees with `levels`."""
    choices = [
        np.array([levels[key]]) if key in levels else np.unique(codes)
        for key, codes in zip(term.factors, term.levels.T, strict=True)
    ]
    shape = [len(choice) for choice in choices]
    if len(shape) < 2 or term.effect.nested or math.prod(shape) > MAX_CELLS:
        return None
    inside = np.all([np.isin(codes, choice) for codes, choice in zip(term.levels.T, choices, strict=True)], 0)
    filled = np.zeros(shape, dtype=bool)
    filled[tuple(map(np.searchsorted, choices, term.levels[inside].T))] = True
    if filled.all():
        return None
    cell = np.unravel_index(filled.argmin(), shape)
    factors = [design.factors[key] for key in term.factors]
    named = (f"{f.name}={f.labels[int(c[at])]}" for f, c, at in zip(factors, choices, cell, strict=True))
    return f"the cell {', '.join(named)} of {term.name} has no data"
