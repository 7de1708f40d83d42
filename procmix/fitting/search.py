"""Runs the optimiser that the program asks for, and others where SAS's own path fails."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from msgspec import Struct

from procmix.arrays import Floats
from procmix.covariance.start import other_ranges, spherical
from procmix.diagnostics import Log
from procmix.fitting.objective import Curvature, Objective
from procmix.fitting.starting import ordinary_variance
from procmix.optimize.mixed_newton import SADDLE, Controls, QuadraticModel, local_model, mixed_newton
from procmix.optimize.problem import Evaluation, Iteration, Observer, Outcome, Stop
from procmix.plan.model import FitSpec
from procmix.structs import replace

# SAS's criterion is relative to -2 log likelihood, which grows with the data. With this cap on the divisor,
# a fit to millions of rows still ends within 0.001 of the optimum.
_LARGEST_DIVISOR = 1e5
_NEAR_OPTIMUM = 1e-2  # g'H⁻¹g, which is twice the distance in -2 log likelihood
_NEGLIGIBLE = 1e-6  # in -2 log likelihood
_THOROUGH = Controls(tolerance=1e-8, divisor_range=(1.0, 1.0), max_iterations=200, max_evaluations=1000)


class Search(Struct, frozen=True, eq=False, dict=True):
    objective: Objective
    outcome: Outcome
    curvature: Curvature = Curvature.OBSERVED  # on which the standard errors rest

    @property
    def converged(self) -> bool:
        return self.outcome.stop is Stop.CONVERGED

    @cached_property
    def final_model(self) -> QuadraticModel:
        point = self.outcome.point
        return local_model(self.objective.problem_at(point), point, self.objective(point, 2))

    def is_optimum(self) -> bool:
        """Whether the gradient and the Hessian bear out the optimiser's word."""
        if not self.converged:
            return False
        model = self.final_model
        return model.decrement < _NEAR_OPTIMUM and model.least_eigenvalue > SADDLE


def find_optimum(
    objective: Objective, start: Floats, spec: FitSpec, log: Log, observer: Observer | None
) -> Search:
    search = _retried(_requested_search(objective, start, spec, observer), start, spec, log, observer)
    if search.converged and (better := _better_range(search)) is not None:
        log.note(
            "The iteration came to rest away from the best spatial range, so it was started again from a "
            "better one."
        )
        search = _retried(_requested_search(objective, better, spec, observer), better, spec, log, observer)
    return search


def _better_range(search: Search) -> Floats | None:
    """The likelihood of a spatial structure can be flat in its range, or have several maxima."""
    objective = search.objective
    constraints, theta = objective.constraints, objective.theta_of(search.outcome.point)
    others = other_ranges(objective.engine.covariance, theta)
    best, least = None, search.outcome.value - _NEAR_OPTIMUM
    for other in (constraints.clip(np.where(constraints.held, theta, other)) for other in others):
        if (value := objective(objective.point_of(other), 0).value) < least:
            best, least = other, value
    return best


def _retried(first: Search, start: Floats, spec: FitSpec, log: Log, observer: Observer | None) -> Search:
    first = _settled(first)
    if _sets_optimisation(spec) or first.is_optimum():
        return first
    for description, retry in _retries(first, start, spec, observer):
        if retry.is_optimum():
            failure = "stopped short of an optimum" if first.converged else "did not converge"
            log.note(
                f"The default iteration {failure}, so the model was fitted by {description}. "
                "The gradient and the Hessian confirm the optimum."
            )
            return _settled(retry)
    if first.converged:
        reason = "Stopped at a point that the gradient and the Hessian show to be no optimum."
        return replace(first, outcome=replace(first.outcome, stop=Stop.NO_PROGRESS, reason=reason))
    return first


def _settled(search: Search) -> Search:
    """Puts on its bound a factor loading that tends to zero, which iterations approach but never reach."""
    objective, point = search.objective, search.outcome.point
    if not (search.converged and objective.loadings.any()):
        return search
    target = point + search.final_model.step()
    vanishing = (objective.loadings & (objective.constraints.lower == 0))[objective.free] & (
        target < point / 10
    )
    settled = np.where(vanishing, 0.0, point)
    value = objective(settled, 0).value
    if value > search.outcome.value + _NEGLIGIBLE:
        return search
    return replace(search, outcome=replace(search.outcome, point=settled, value=value))


def _sets_optimisation(spec: FitSpec) -> bool:
    return bool(spec.stopping.keys() - {"miniter"} or spec.scoring or spec.ridge or spec.technique == "NONE")


def _requested_search(
    objective: Objective, start: Floats, spec: FitSpec, observer: Observer | None
) -> Search:
    problem, watch = objective.problem_at(objective.point_of(start)), _watching(objective, observer)
    if spec.technique != "MIXED":
        from procmix.optimize.techniques import minimize

        return Search(objective, minimize(spec.technique, problem, spec.stopping, watch))

    expected = partial(objective, curvature=Curvature.EXPECTED)
    outcome = mixed_newton(problem, newton_controls(spec, objective.constant), expected, watch)
    still_scoring = 0 < len(outcome.history) - 1 <= spec.scoring
    return Search(objective, outcome, Curvature.EXPECTED if still_scoring else Curvature.OBSERVED)


def newton_controls(spec: FitSpec, constant: float) -> Controls:
    stopping, usual = spec.stopping, Controls()
    controls = Controls(
        constant=constant,
        max_iterations=int(stopping.get("maxiter", usual.max_iterations)),
        max_evaluations=int(stopping.get("maxfunc", usual.max_evaluations)),
        min_iterations=int(stopping.get("miniter", 0)),
        ridge=spec.ridge or usual.ridge,
        scoring=spec.scoring,
        divisor_range=(usual.divisor_range[0], _LARGEST_DIVISOR),
    )
    for criterion in ("convh", "convf", "convg"):
        if criterion in stopping:
            controls = replace(
                controls,
                criterion=criterion,
                tolerance=stopping[criterion],
                divisor_range=usual.divisor_range,
            )
    return replace(controls, divisor_range=(1.0, 1.0)) if spec.absolute else controls


def _retries(
    first: Search, start: Floats, spec: FitSpec, observer: Observer | None
) -> Iterator[tuple[str, Search]]:
    profiled, engine, constraints = first.objective, first.objective.engine, first.objective.constraints
    plain = Objective(engine, constraints, start, profiled=False, singular=spec.singular_cholesky)

    def run(objective: Objective, theta: Floats, scoring: int) -> Search:
        theta = constraints.clip(np.where(constraints.held, start, theta))
        problem = replace(
            objective.problem_at(objective.point_of(theta)), objective=partial(_convex, objective)
        )
        fisher = partial(objective, curvature=_fisher(objective))
        controls = replace(_THOROUGH, scoring=scoring)
        return Search(objective, mixed_newton(problem, controls, fisher, _watching(objective, observer)))

    if math.isfinite(first.outcome.value):
        last = profiled.theta_of(first.outcome.point)
        yield "Newton-Raphson with Fisher scoring as a safeguard, from the last iterate", run(plain, last, 0)
    variance = ordinary_variance(engine, spec)
    for share, objective in ((0.5, plain), (0.1, profiled), (0.9, plain)):
        theta = spherical(engine.covariance, variance, share)
        yield "Fisher scoring and then Newton-Raphson, from other starting values", run(objective, theta, 10)


def _fisher(objective: Objective) -> Curvature:
    return Curvature.EXPECTED if objective.engine.cheap_hessian else Curvature.AVERAGE


def _convex(objective: Objective, point: Floats, order: int) -> Evaluation:
    """The objective, with the information matrix for a Hessian that is not positive definite."""
    at = objective(point, order)
    if at.hessian is None or not np.isfinite(at.hessian).all():
        return at
    if local_model(objective.problem_at(point), point, at).least_eigenvalue > 0:
        return at
    return objective(point, order, _fisher(objective))


def _watching(objective: Objective, observer: Observer | None) -> Observer | None:
    return observer and (lambda iteration: observer(in_theta(objective, iteration)))


def in_theta(objective: Objective, iteration: Iteration) -> Iteration:
    """The iteration with all of θ for its point."""
    return replace(iteration, point=objective.theta_of(iteration.point))
