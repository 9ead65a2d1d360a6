"""One small model for the whole parameter domain, with exact derivatives."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.io import compact_file
from pbt_mpi.io.hdf5 import reporting_damage
from pbt_mpi.jsonable import jsonable
from pbt_mpi.lti.affine_system import AffineSystem
from pbt_mpi.lti.balancing import Truncation
from pbt_mpi.lti.h2 import require_strictly_proper
from pbt_mpi.lti.singular import top_frequency
from pbt_mpi.models import exports
from pbt_mpi.models.compaction import Trial
from pbt_mpi.models.contents import ModelContents
from pbt_mpi.models.evaluation import Evaluation
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.models.reduction import reduce_projected, refuse_compact_states
from pbt_mpi.models.simulation import Simulation
from pbt_mpi.parameters.affine import Affine, Point, as_expression
from pbt_mpi.parameters.domain import Domain

_FACTS = ("tolerance", "largest_error", "test_points", "reason")


class CompactModel:
    """H(mu, s) = C (sE - A)^-1 B + M0 + M1 s + ..., with each matrix affine in the parameters.

    `compact` makes it and `load_compact` reads it; it is not meant to be built by hand. The
    examples of the methods go on from this one, where H(s) = 1/(s + k) + 1/(s + 2k).

    Example:
        >>> A, ones = -np.diag([1.0, 2.0]), np.ones(2)
        >>> lags = pbt_mpi.Problem.system(A=(A, "k"), B=ones, C=ones, parameters={"k": (1, 4)})
        >>> small = pbt_mpi.offline(lags, "lags.h5").compact(1e-6)
        >>> small.order, small.certified
        (2, True)
    """

    def __init__(
        self, system: AffineSystem, facts: dict[str, Any], reference: ModelContents
    ) -> None:
        self._system, self._facts, self._reference = system, facts, reference
        self._evaluation = Evaluation(system, self.domain)

    def __repr__(self) -> str:
        names = list(self.domain.names)
        return f"CompactModel(order={self.order}, parameters={names}, certified={self.certified})"

    @property
    def domain(self) -> Domain:
        """The parameters, with their `names` and their `center`."""
        return self._reference.domain

    @property
    def order(self) -> int:
        """The number of states."""
        return self._system.order

    @property
    def reason(self) -> str:
        """The assumption that failed, if the model is not certified."""
        return str(self._facts["reason"])

    @property
    def certified(self) -> bool:
        """Whether `error_bound` is proved. Otherwise it is an estimate."""
        return not self.reason

    @property
    def band(self) -> tuple[float, float] | None:
        """The frequencies in rad/s at which `error_bound` holds, or None for all."""
        scope = self._reference.projection.scope
        return None if (top := top_frequency(scope)) == np.inf else (scope.band.low, top)

    def transfer_function(self, mu: Any, s: ArrayLike) -> Array:
        """H(mu, s).

        Args:
            mu: The parameter, as for `ParametricModel.reduce`.
            s: A complex number or an array of them, in rad/s.

        Returns:
            A complex array, of shape (outputs, inputs) for one s and (k, outputs, inputs) for k.

        Raises:
            InputError: `mu` is malformed or outside the domain.
            NumericalError: s is a pole.

        Example:
            >>> small.transfer_function(3, 0).real.round(6)
            array([[0.5]])
        """
        return self._evaluation.value(mu, s)

    def gradient(self, mu: Any, s: ArrayLike) -> Array:
        """The exact derivatives of H(mu, s) in the parameters.

        Args:
            mu: The parameter, as for `ParametricModel.reduce`.
            s: A complex number or an array of them, in rad/s.

        Returns:
            A complex array with the parameters first, and then the axes of `transfer_function`.

        Raises:
            InputError: `mu` is malformed or outside the domain.
            NumericalError: s is a pole.

        Example:
            >>> small.gradient(2, 0).real.round(6)
            array([[[-0.375]]])
        """
        return self._evaluation.gradient(mu, s)

    def h2_norm(self, mu: Any, *, strictly_proper_part: bool = False) -> float:
        """The H2 norm of H.

        Args:
            mu: The parameter, as for `ParametricModel.reduce`.
            strictly_proper_part: Leave the polynomial part out.

        Returns:
            The norm.

        Raises:
            InputError: `mu` is malformed or outside the domain.
            NumericalError: H is unstable, or does not vanish at high frequency.

        Example:
            >>> round(12 * small.h2_norm(2) ** 2, 6)
            8.5
        """
        self._require_h2_norm(mu, strictly_proper_part)
        return self._evaluation.h2(mu).norm

    def h2_gradient(self, mu: Any, *, strictly_proper_part: bool = False) -> Array:
        """The exact derivatives of `h2_norm` in the parameters.

        Args:
            mu: The parameter, as for `ParametricModel.reduce`.
            strictly_proper_part: Leave the polynomial part out.

        Returns:
            One number for each parameter.

        Raises:
            InputError: `mu` is malformed or outside the domain.
            NumericalError: H is unstable, or does not vanish at high frequency.

        Example:
            >>> (small.h2_gradient(2) / small.h2_norm(2)).round(6)
            array([-0.25])
        """
        self._require_h2_norm(mu, strictly_proper_part)
        return self._evaluation.h2_gradient(mu)

    def error_bound(self, mu: Any) -> float:
        """The error figure at one parameter. It costs about one online reduction.

        Args:
            mu: The parameter, as for `ParametricModel.reduce`.

        Returns:
            An absolute bound on the H-infinity error against the full system, or on the error's
            peak in `band`. It is an estimate unless `certified`, and infinite where the model is
            unstable.

        Raises:
            InputError: `mu` is malformed or outside the domain.
            NumericalError: The model is `certified`, but the proof fails at `mu`.

        Example:
            >>> bool(small.error_bound(2) < 1e-6)
            True
        """
        trial = Trial(self._reference, self._evaluation.point(mu))
        if self.certified and trial.unproved:
            raise NumericalError(f"there is no bound here: {trial.unproved.reason}")
        return trial.error(self._system)

    def reduce(
        self, mu: Any = None, *, extrapolate: bool = False, **truncation: Any
    ) -> ReducedModel:
        """This model at one parameter, with the same response and its own error figure.

        Args:
            mu: The parameter, as for `ParametricModel.reduce`.
            extrapolate: Allow a parameter outside the domain.
            truncation: Other keywords of that method, such as `order`, but not `states`. With any
                of them, the result is what the model that was compacted would give.

        Returns:
            The `ReducedModel`.

        Raises:
            InputError: An argument is wrong, or `mu` is outside the domain.
            NumericalError: `max_error` is out of reach.

        Example:
            >>> small.reduce(3).order, small.reduce(3, order=1).order
            (2, 1)
        """
        if truncation.pop("states", False):
            refuse_compact_states()
        cut, model = Truncation(**truncation), self._reference
        point = Point(self.domain, self.domain.point(mu, extrapolate))
        if cut == Truncation():
            return reduce_projected(model, model.projection.at(point), cut, self._system)[0]
        return reduce_projected(model, model.projection.shortest_at(point, cut), cut)[0]

    def simulate(self, mu: Any, times: ArrayLike, u: Any = 0.0, initial: Any = None) -> Simulation:
        """The response in time. For several at one parameter, simulate `reduce(mu)` itself.

        Args:
            mu: The parameter, as for `ParametricModel.reduce`.
            times: Rising times.
            u: The input, as for `ReducedModel.simulate`.
            initial: A row of an earlier result's `reduced_states`, at the same `mu`.

        Returns:
            What `ReducedModel.simulate` returns.

        Raises:
            InputError: An argument is wrong, or `mu` is outside the domain.
            NumericalError: The response overflows.

        Example:
            >>> small.simulate(3, [0, 30], u=1).outputs[-1].round(6)
            array([0.5])
        """
        return self.reduce(mu).simulate(times, u, initial)

    def summary(self) -> dict[str, Any]:
        """What `pbt-mpi info` shows.

        Returns:
            A dict for strict JSON. Its "largest_error" is relative to the peak of H.

        Example:
            >>> small.summary()["order"]
            2
        """
        outputs, inputs = self._evaluation.ports
        facts = {"order": self.order, "inputs": inputs, "outputs": outputs}
        summary: dict[str, Any] = jsonable(
            facts
            | {"parameters": self.domain.to_json(), "certified": self.certified, "band": self.band}
            | {key: self._reference.description[key] for key in ("structure", "basis_size")}
            | self._facts
        )
        return summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model. The file appears whole or not at all.

        Args:
            path: The ending .mat chooses that format, and otherwise it is HDF5.

        Raises:
            InputError: The file cannot be written, or its ending names another format.

        Example:
            >>> small.save("compact.h5")
            >>> pbt_mpi.load_compact("compact.h5").order
            2
        """
        forms = {
            name: ([as_expression(c, self.domain).text for c in form], np.array([*form.values()]))
            for name, form in self._system.forms.items()
        }
        series = self.domain.series.to_arrays() if self.domain.series else None
        content = compact_file.Content(forms, self.summary(), self._reference.packed(), series)
        compact_file.write(Path(path), content)

    def to_pymor(self) -> Any:
        """The model in pyMOR.

        Returns:
            A parametric `LTIModel`, with derivatives. For an improper model its E is singular.

        Raises:
            InputError: pyMOR is missing.

        Example:
            >>> sorted(small.to_pymor().parameters)
            ['k']
        """
        return exports.to_parametric_pymor(self._system, self.domain)

    def _require_h2_norm(self, mu: Any, strictly_proper_part: bool) -> None:
        point = self._evaluation.point(mu)
        if self._reference.projection.scope.cutoff:
            raise NumericalError(
                "this model's E may be singular, so it gives no H2 norm and no gradient of one; "
                "reduce(mu).h2_norm(strictly_proper_part=True) gives the norm at one parameter"
            )
        if not strictly_proper_part:
            require_strictly_proper(M.at(point) for M in self._system.markov)


def load_compact(path: str | os.PathLike[str]) -> CompactModel:
    """Read a compact model.

    Args:
        path: What `compact` or `CompactModel.save` wrote.

    Returns:
        The `CompactModel`.

    Raises:
        InputError: The file is missing, damaged, of another kind, or from a newer release.

    Example:
        >>> problem = pbt_mpi.example("stokes", "demo", size=4)
        >>> model = pbt_mpi.offline(problem, "model.h5", tolerance=1e-6)
        >>> model.compact(1e-3).save("compact.mat")
        >>> pbt_mpi.load_compact("compact.mat").certified
        True
    """
    content = compact_file.read(Path(path))
    with reporting_damage(Path(path)):
        reference = ModelContents.unpacked(content.reference)
        E, A, B, C, *markov = (
            Affine.of(
                (() if text == "1" else (text,), np.array(term, float, order="C"))
                for text, term in zip(*form, strict=True)
            )
            for form in content.forms.values()
        )
        r, (p, m) = len(A.first), reference.algebraic.feedthrough.first.shape
        shapes = [(r, r), (r, r), (r, m), (p, r), *[(p, m)] * len(markov)]
        if [form.first.shape for form in (E, A, B, C, *markov)] != shapes:
            raise ValueError("the shapes of its matrices do not match")
        facts = {key: content.summary[key] for key in _FACTS}
        if "warnings" in content.summary:
            facts["warnings"] = content.summary["warnings"]
        return CompactModel(AffineSystem(E, A, B, C, markov), facts, reference)
