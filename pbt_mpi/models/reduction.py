"""The online phase: project at μ, bound that projection's error, balance, truncate."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.lti.affine_system import AffineSystem
from pbt_mpi.lti.balancing import Balancing, Transformation, Truncation
from pbt_mpi.lti.band import WHOLE_AXIS, Band
from pbt_mpi.lti.decomposition import decompose
from pbt_mpi.lti.gains import Gains, gains
from pbt_mpi.lti.one_sided.form import SecondOrderMatrices
from pbt_mpi.lti.polynomial import Polynomial
from pbt_mpi.lti.singular import top_frequency
from pbt_mpi.lti.splitting import Split
from pbt_mpi.lti.standard_form import StandardForm
from pbt_mpi.models import findings, keeping
from pbt_mpi.models.contents import ModelContents
from pbt_mpi.models.distance import extra_unstable_poles, standard_distance
from pbt_mpi.models.realisation import descriptor_form, realise, reduced_transformation
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.projections.projected_model import ProjectedModel, ProjectionError
from pbt_mpi.systems.registry import Unproved

# The proof: norms of residuals pass through their fourth powers.
_LEAST_PORT = 1e-50


@dataclass(frozen=True)
class Cut:
    """A small model, and its error against the projected one."""

    # E, A, B, C and D.
    matrices: tuple[Array, Array, Array, Array, Array]
    order: int
    error: float
    # The states in the coordinates of the basis.
    transformation: Callable[[], Transformation]
    # Of the other orders: what is measured on request, and bounds that cost nothing.
    error_of_order: Callable[[int], float] = lambda order: np.inf
    known_errors: list[float] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    second_order: SecondOrderMatrices | None = None
    warnings: list[str] = field(default_factory=list)


def reduce_projected(
    model: ModelContents,
    projected: ProjectedModel,
    truncation: Truncation,
    compact: AffineSystem | None = None,
) -> tuple[ReducedModel, Callable[[], Transformation]]:
    """Of the `projected` model, which the model's projection gave. With the way to its states.

    A `compact` system takes the place of a truncation, and is judged like one.
    """
    start, band, split = time.perf_counter(), projected.scope.band, projected.split
    require_compatible(truncation, band)

    error, polynomial, fixed = before_truncation(model, projected)
    gain = peak_gains(split, error, polynomial)
    truncation = truncation.absolute(gain.peak * (not error.vanishes or polynomial.any()))

    balancing = _balance(projected, model.gramian_spaces, truncation.match_dc)
    cut: Cut | None
    if compact is not None:
        cut = _compact(model, projected, compact, gain.peak)
    elif truncation.keep_structure:
        cut = _one_sided(model, projected, balancing, error, truncation, gain.peak, fixed)
    else:
        cut = _balanced(model, projected, balancing, polynomial, truncation, fixed)
    if cut is None:
        raise findings.out_of_reach(truncation, model, projected, error, polynomial, fixed)

    details = findings.details(model, projected, error, polynomial) | cut.details
    rounding = fixed - error.residual - details.get("interpolation_error", 0.0)
    details |= {"truncation_error": cut.error, "rounding_error": rounding}
    details["norm"] = gain.peak
    if errors := _errors_by_order(cut, truncation.each_order):
        details["error_bounds"] = [fixed + own for own in errors]
    warnings = findings.doubts(model, projected, error, polynomial) + cut.warnings
    if not error.vanishes:
        warnings += findings.true_but_useless(gain, fixed + cut.error, truncation, cut.order)
        warnings += findings.missed_rtol(truncation, fixed + cut.error, gain.peak)
    # A position without mass counts in full towards the order that was asked for.
    counted = 2 * len(cut.second_order.M) if cut.second_order else cut.order
    if warnings := warnings + findings.above_the_rank(truncation.order, counted):
        details["warnings"] = warnings
    unproved = failed_assumption(model, projected)
    # A compact system may have poles just beyond a cutoff, whose series fails above the top.
    high = band.high if compact is None else top_frequency(projected.scope)
    reduced = ReducedModel(
        *cut.matrices,
        hsv=balancing.hsv,
        mu=projected.point.mu,
        parameter_names=model.domain.names,
        order=cut.order,
        error_bound=fixed + cut.error,
        certified=unproved is None,
        reason=unproved.reason if unproved else "",
        details=details | {"seconds": time.perf_counter() - start},
        band=(band.low, high) if high < np.inf else None,
        mechanical=cut.second_order,
    )
    return reduced, cut.transformation


def _balanced(
    model: ModelContents,
    projected: ProjectedModel,
    balancing: Balancing,
    polynomial: Polynomial,
    truncation: Truncation,
    fixed: float,
) -> Cut | None:
    split, kept = projected.split, len(projected.split.kept_poles)
    if (truncated := balancing.cut(truncation, kept, other_errors=fixed)) is None:
        return None
    # The theorem of the Hankel tail is about the system's own Gramians over the whole axis.
    has_tails = split.band == WHOLE_AXIS and not model.gramian_spaces
    tails = (balancing.tail_bounds() + truncated.rounding + projected.unresolved_tail).tolist()
    return Cut(
        realise(split.kept, truncated, polynomial),
        order=len(truncated.A) + kept,
        error=truncated.error,
        error_of_order=lambda order: balancing.error_of_order(order - kept),
        known_errors=[np.inf] * kept + tails if has_tails else [],
        transformation=partial(reduced_transformation, projected, truncated.transformation),
        details={"hankel_tail": 2 * float(balancing.hsv[len(truncated.A) :].sum())},
    )


def _one_sided(
    model: ModelContents,
    projected: ProjectedModel,
    balancing: Balancing,
    error: ProjectionError,
    truncation: Truncation,
    gain: float,
    fixed: float,
) -> Cut | None:
    known = model.algebraic.at(projected.point, model.system_at(projected))
    form = projected.one_sided(known, error)
    if model.description["structure"] == "mechanical" and "second order" not in form.keeps:
        raise InputError(
            "--keep-structure needs a basis of positions, but this mechanical system was projected "
            "in first order. That happens where G varies, with --gamma or a Gramian estimator, and "
            "in models of release 0.1"
        )
    kept = len(projected.split.kept_poles)
    models = keeping.OneSidedModels(projected, form, truncation.match_dc)
    chosen = keeping.choose(
        models, truncation, gain, fixed, lambda order: balancing.error_of_order(order - kept)
    )
    if chosen is None:
        return None
    models, count = chosen
    standard, second_order = models.model(count)
    return Cut(
        descriptor_form(standard.A, standard.B, standard.Ct.T, known + standard.polynomial),
        order=len(standard.A),
        error=models.error(count),
        error_of_order=models.error_of_order,
        transformation=partial(keeping.transformation, projected, standard),
        details={"keeps": form.keeps},
        second_order=second_order,
        warnings=findings.false_poles(models.false_poles(count)),
    )


def _compact(
    model: ModelContents, projected: ProjectedModel, system: AffineSystem, gain: float
) -> Cut:
    point = projected.point
    pencil = system.pencil_at(point, projected.pencil.symmetry)
    standard = StandardForm.of(pencil, projected.scope, gain)
    polynomial = model.algebraic.at(point, None) + standard.polynomial
    return Cut(
        descriptor_form(standard.A, standard.B, standard.Ct.T, polynomial),
        order=len(standard.A),
        error=standard_distance(projected, standard),
        transformation=refuse_compact_states,
        warnings=findings.false_poles(extra_unstable_poles(projected, standard.A)),
    )


def refuse_compact_states() -> NoReturn:
    raise InputError("--states needs the model that offline wrote: a compact one has no basis")


def _errors_by_order(cut: Cut, measured: bool) -> list[float]:
    errors = [*map(cut.error_of_order, range(cut.order))] if measured else cut.known_errors
    if not (errors or measured):
        return []
    # Below a model that is cut in the rounding, the last bound stands for the orders in between.
    below = errors[: cut.order] + errors[-1:] * (cut.order - len(errors))
    return [*below, cut.error, *cut.known_errors[cut.order + 1 :]]


def before_truncation(
    model: ModelContents, projected: ProjectedModel
) -> tuple[ProjectionError, Polynomial, float]:
    """The projection's error, the polynomial part, and all error that no truncation removes."""
    error = projected.error()
    polynomial = model.algebraic.at(projected.point, model.system_at(projected))
    fixed = error.total + projected.constant_rounding(polynomial.accuracy[0])
    polynomial = polynomial + error.polynomial if error.polynomial else polynomial
    return error, polynomial, fixed + findings.interpolation_error(model, error, polynomial)


def failed_assumption(model: ModelContents, projected: ProjectedModel) -> Unproved | None:
    if model.unproved:
        return model.unproved
    if not model.domain.contains(projected.point.mu):
        return Unproved("the parameter lies outside the domain on which the system was examined")
    if not projected.proved:
        return Unproved("strict dissipativity is not proved at this parameter")
    if any(0 < np.abs(X).max(initial=0.0) < _LEAST_PORT for X in projected.port_coordinates):
        return Unproved("B or C is so small beside A that the bound underflows: rescale them")
    return None


def require_compatible(truncation: Truncation, band: Band) -> None:
    if truncation.match_dc and band.low > 0:
        raise InputError(
            f"--match-dc needs a band that starts at 0: this one starts at {band.low:g}, so the "
            "basis does not know the steady state"
        )


def peak_gains(split: Split, basis: ProjectionError, polynomial: Polynomial) -> Gains:
    """Poles on the axis have no peak, so they count only where they are all there is."""
    whole = gains(split.decomposition.system, polynomial)
    if not (split.band.holes and split.stable.poles.size):
        return whole
    return whole._replace(peak=max(gains(split.stable, polynomial).peak, basis.norm))


def _balance(projected: ProjectedModel, gramian_spaces: list[Array], match_dc: bool) -> Balancing:
    decomposition, stable = projected.split.decomposition, projected.split.stable
    if not gramian_spaces or stable is not decomposition.system:
        return Balancing.of(stable, match_dc)
    Zp, Zq = (
        U @ decompose(projected.restricted(U).pencil, projected.proved).gramian_factor(dual)
        for U, dual in zip(map(projected.local_space, gramian_spaces), (False, True), strict=True)
    )
    E = projected.pencil.E
    Zp, Zq = decomposition.left.T @ E @ Zp, decomposition.right.T @ E.T @ Zq
    return Balancing(stable, Zp, Zq, match_dc)
