"""Says what went wrong with a fit, and what to do about it, in the model's own terms."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from procmix.covariance.model import Kind, places_of
from procmix.diagnostics import Log
from procmix.engines.interface import Need
from procmix.fitting.objective import CONFOUNDED
from procmix.fitting.result import Fit
from procmix.fitting.search import Search
from procmix.fitting.starting import ordinary_variance
from procmix.optimize.mixed_newton import QuadraticModel
from procmix.optimize.problem import Stop
from procmix.sweep import SINGULAR

_NEARLY_SINGULAR = 1e-7  # a Cholesky pivot of V, relative to its diagonal element
_MOST_NAMED = 8


def is_definite_hessian(model: QuadraticModel) -> bool:
    return model.least_eigenvalue > CONFOUNDED


def diagnose(fit: Fit, search: Search, log: Log) -> None:
    position = fit.design.spec.position
    if not fit.converged:
        log.warning(fit.reason, position, _remedy(fit, search))
        return
    if not fit.definite_hessian:
        log.warning(
            f"The final Hessian is not positive definite: {_confounded(fit, search)}.",
            position,
            "Other values fit as well as these estimates. Remove the redundant effect, "
            "choose a simpler TYPE=, or fix a parameter with PARMS and HOLD=.",
        )
    note_estimates(fit, log)
    pivot = search.objective.likelihood(search.outcome.point, Need.VALUE).smallest_sweep_pivot
    if pivot < (fit.spec.singular_sweep or fit.design.spec.singular or SINGULAR):
        log.warning(
            "The rank of X'V⁻¹X differs from that of X: at these covariance parameters, "
            "some fixed effects are nearly aliased.",
            position,
            "Look for a fixed effect that repeats a random one, and for variances of very different size.",
        )


def note_estimates(fit: Fit, log: Log) -> None:
    """The NOTEs on a fit that has converged."""
    if fit.definite_hessian and fit.history:
        log.note(fit.reason)
    if not fit.definite_g:
        log.note("Estimated G matrix is not positive definite.", hint=_g_remedy(fit))


def _remedy(fit: Fit, search: Search) -> str:
    stop, objective = search.outcome.stop, search.objective
    if stop is Stop.INFINITE:
        cause = objective.failure.reason if objective.failure else "The residual variance is zero"
        source = "the PARMS values" if fit.search else "these parameters"
        return (
            f"{cause} at {source}. Check that no subject has two rows with the same visit or coordinates "
            "(LOCAL allows for these), and that variances are positive and correlations possible."
        )
    scale = fit.covariance.scale
    if scale is not None and fit.theta[scale] < _NEARLY_SINGULAR * ordinary_variance(fit.engine, fit.spec):
        return (
            f"The residual variance tends to zero: the random effects fit {fit.design.spec.response.text} "
            "exactly, as when it does not vary within subjects. Analyse one row for each subject."
        )
    if objective.likelihood(search.outcome.point, Need.VALUE).smallest_pivot < _NEARLY_SINGULAR:
        return (
            f"V tends to a singular matrix, so the likelihood may have no maximum: the data are too few for "
            f"{len(fit.theta)} covariance parameters, or some observations repeat others. "
            "Choose a simpler TYPE=."
        )
    limit = {Stop.ITERATIONS: "Raise MAXITER=, or r", Stop.EVALUATIONS: "Raise MAXFUNC=, or r"}.get(stop, "R")
    return (
        f"{limit}estart from the last values with ODS OUTPUT CovParms= and PARMS / PARMSDATA=. "
        "If that fails, choose a simpler TYPE= or fewer random effects."
    )


def _confounded(fit: Fit, search: Search) -> str:
    """Name the parameters that move along the flat directions."""
    model = search.final_model
    flat = model.eigenvectors[:, model.eigenvalues <= CONFOUNDED]
    places = np.flatnonzero(search.objective.free)[model.free][np.abs(flat).max(axis=1) > 1e-3].tolist()
    if len(places) == 1 and search.objective.scale is not None:
        return (
            f"the data do not determine {_names(fit, places)}, or cannot tell it from the residual variance"
        )
    return f"the data {'do not determine' if len(places) == 1 else 'cannot tell apart'} {_names(fit, places)}"


def _g_remedy(fit: Fit) -> str:
    parameters = fit.covariance.parameters
    places = places_of(fit.covariance.components)
    variances = [place for place in places if parameters[place].kind is Kind.VARIANCE]
    if negative := [place for place in variances if fit.theta[place] < 0]:
        return (
            f"The estimate is negative for {_names(fit, negative)}, which makes sense only as a covariance."
        )
    if zero := [place for place in variances if fit.theta[place] == 0]:
        return (
            f"The variance is zero for {_names(fit, zero)}. The fit is valid; "
            "dropping the effect would change only the degrees of freedom."
        )
    return "The random effects are perfectly correlated, or more. Consider fewer of them, or TYPE=FA0(q)."


def _names(fit: Fit, places: Iterable[int]) -> str:
    names = [str(fit.covariance.parameters[place]) for place in places]
    listed, others = ", ".join(names[:_MOST_NAMED]), len(names) - _MOST_NAMED
    return f"{listed} and {others} more" if others > 0 else listed
