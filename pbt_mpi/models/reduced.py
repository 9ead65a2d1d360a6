"""The result of a reduction: a small dense descriptor system and its error bound."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, NumericalError
from pbt_mpi.io import reduced_file
from pbt_mpi.jsonable import jsonable
from pbt_mpi.lti import h2
from pbt_mpi.lti.one_sided.form import SecondOrderMatrices
from pbt_mpi.lti.response import complex_points, strictly_proper_response
from pbt_mpi.models import exports
from pbt_mpi.models.poles import Poles
from pbt_mpi.models.reduced_checks import checked_fields
from pbt_mpi.models.simulation import Simulation, simulate


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """H(s) = C (sE - A)^-1 B + D at one parameter.

    `reduce` and `online` return it, and `load_reduced` reads it. The examples of the methods go on
    from this one, where H(s) = 1/(s + k) + 1/(s + 2k).

    Args:
        E: diag(I, N), where N is strictly upper triangular. The states of N are algebraic, and
            realise the terms in s, s^2, ...
        A: diag(A_r, I), with A_r of the size `order`.
        B: The input matrix.
        C: The output matrix.
        D: The feedthrough.
        hsv: All proper Hankel singular values that were computed.
        mu: The parameter.
        parameter_names: The name of each entry of `mu`.
        order: The number of differential states, which come first.
        error_bound: Absolute, on the H-infinity error against the full system. It covers the
            outputs, not the states.
        certified: Whether `error_bound` is proved. Otherwise it is an estimate.
        reason: The assumption that failed, if it is not certified.
        details: The parts of the bound, warnings and timings.
        band: (low, high) in rad/s, if `error_bound` holds only for those frequencies.
        V: With `states=True`, the full state is about V z_r + F [u; u'; ...], in the user's own
            order and units.
        W: The reduced state of a full one is z_r = W^T z.
        F: The part of the full state that follows the input at once.
        nodes: The node of each row of V, if the problem names nodes.
        dofs: The degree of freedom of each such row.
        mechanical: What `second_order` returns, or None.

    Raises:
        InputError: The shapes or the form of E and A are wrong.
        NumericalError: A matrix holds NaN or infinity.

    Example:
        >>> A, ones = -np.diag([1.0, 2.0]), np.ones(2)
        >>> lags = pbt_mpi.Problem.system(A=(A, "k"), B=ones, C=ones, parameters={"k": (1, 4)})
        >>> rom = pbt_mpi.reduce(lags, 1)
        >>> rom.order, rom.certified
        (2, True)
    """

    E: Array
    A: Array
    B: Array
    C: Array
    D: Array
    hsv: Array
    mu: Array
    parameter_names: tuple[str, ...]
    order: int
    error_bound: float
    certified: bool
    reason: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    band: tuple[float, float] | None = None
    V: Array | None = None
    W: Array | None = None
    F: Array | None = None
    nodes: Array | None = None
    dofs: Array | None = None
    mechanical: SecondOrderMatrices | None = None

    def __post_init__(self) -> None:
        for name, value in checked_fields(vars(self)).items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return (
            f"ReducedModel(order={self.order}, algebraic_states={self.algebraic_states}, "
            f"mu={self.mu.tolist()}, error_bound={self.error_bound:.3g}, "
            f"certified={self.certified})"
        )

    @property
    def algebraic_states(self) -> int:
        """The number of states that realise the terms in s, s^2, ..."""
        return len(self.A) - self.order

    def differential_part(self) -> tuple[Array, Array, Array]:
        """The strictly proper part, whose E is the identity.

        Returns:
            Its A, B and C.

        Example:
            >>> A, B, C = rom.differential_part()
            >>> np.sort(np.linalg.eigvals(A).real).round(6)
            array([-2., -1.])
        """
        r = self.order
        return self.A[:r, :r], self.B[:r], self.C[:, :r]

    def markov_parameters(self) -> list[Array]:
        """The polynomial part M0 + M1 s + ...

        Returns:
            The list [M0, M1, ...], which has only M0 for a proper model.

        Example:
            >>> rom.markov_parameters()
            [array([[0.]])]
        """
        r = self.order
        N, X, C = self.E[r:, r:], self.B[r:], self.C[:, r:]
        coefficients = [self.D - C @ X]
        while (X := N @ X).any():
            coefficients.append(-C @ X)
        while len(coefficients) > 1 and not coefficients[-1].any():
            coefficients.pop()
        return coefficients

    def second_order(self) -> SecondOrderMatrices:
        """The same model as M x'' + D x' + K x = B u, y = C x + Cv x'.

        Returns:
            A named tuple of `M`, `D`, `K`, `B`, `C` and `Cv`. Where the system's M and K are
            symmetric and semidefinite, both are diagonal, and x holds the undamped modes.

        Raises:
            InputError: The model is not of a mechanical system, or did not keep its structure.

        Example:
            >>> mass = pbt_mpi.Problem.mechanical(M=[[2.0]], D=[[1.0]], K=[[8.0]], B=[1], C=[1])
            >>> pbt_mpi.reduce(mass, keep_structure=True).second_order().K.round(6)
            array([[4.]])
        """
        if self.mechanical is None:
            raise InputError(
                "this model has no second-order form: reduce a [mechanical] problem with "
                "--keep-structure (keep_structure=True)"
            )
        return self.mechanical

    def poles(self) -> Poles:
        """The finite poles by rising size, with one of each conjugate pair.

        Returns:
            A named tuple of arrays: the complex `values` in rad/s, the natural frequencies `hertz`,
            which are their sizes over 2 pi, and the `damping_ratios`.

        Example:
            >>> rom.poles().hertz.round(3)
            array([0.159, 0.318])
        """
        return Poles.of(self.differential_part()[0])

    def error_bounds(self) -> Array:
        """The error figure that each order would have, as an aid to choosing one.

        Returns:
            An array whose entry k is for the order k, and infinite where there is no such model.
            They are bounds if the model is `certified`, and otherwise estimates.

        Raises:
            InputError: The model has a band or keeps its structure, and was reduced without
                `each_order`.

        Example:
            >>> rom.error_bounds().round(3)
            array([1.5  , 0.038, 0.   ])
        """
        if "error_bounds" not in self.details:
            raise InputError(
                "the Hankel singular values do not bound the errors of this model's other orders: "
                "reduce with --each-order (each_order=True) to measure them"
            )
        return np.array(self.details["error_bounds"], float)

    def transfer_function(self, s: ArrayLike) -> Array:
        """H(s). Pass many points in one call, since they share a Schur form.

        Args:
            s: A complex number or an array of them, in rad/s.

        Returns:
            A complex array, of shape (outputs, inputs) for one s and (k, outputs, inputs) for k.

        Raises:
            InputError: s is not a finite number.
            NumericalError: s is a pole.

        Example:
            >>> rom.transfer_function([1j, 2j]).ravel().round(6)
            array([0.9 -0.7j , 0.45-0.65j])
        """
        given = complex_points(s)
        points = given.ravel()
        with np.errstate(all="ignore"):
            # Solving with the whole pencil would lose the polynomial part at high frequency.
            polynomial = np.zeros((len(points), *self.D.shape), dtype=complex)
            for coefficient in reversed(self.markov_parameters()):
                polynomial = polynomial * points[:, None, None] + coefficient
            values = polynomial + strictly_proper_response(*self.differential_part(), points)
        if (failed := ~np.isfinite(values).all(axis=(1, 2))).any():
            raise NumericalError(
                f"the transfer function has a pole or overflows at s = {points[failed][0]:g}"
            )
        return values.reshape(given.shape + self.D.shape)

    def h2_norm(self, *, strictly_proper_part: bool = False) -> float:
        """The H2 norm of H.

        Args:
            strictly_proper_part: Leave the polynomial part out.

        Returns:
            The norm.

        Raises:
            NumericalError: The norm is infinite: H is unstable, or does not vanish at high
                frequency.

        Example:
            >>> round(12 * rom.h2_norm() ** 2, 6)
            17.0
        """
        if not strictly_proper_part:
            h2.require_strictly_proper(self.markov_parameters())
        return h2.h2_norm(*self.differential_part())

    def simulate(self, times: ArrayLike, u: Any = 0.0, initial: Any = None) -> Simulation:
        """The response in time, which is exact if the input is linear between the given times.

        Args:
            times: Rising times.
            u: The input: an array of shape (times, inputs), a vector over the times for one input,
                constant values, or a function of one time.
            initial: The state at the first time: the full z if the model holds W, or the `order`
                values of z_r. If both lengths are equal, it is z. The default is rest.

        Returns:
            An object with `outputs` and `reduced_states`, one row for each time. If the model holds
            V, its method `states()` gives the full states.

        Raises:
            InputError: An argument has the wrong shape, or the times do not rise.
            NumericalError: The response overflows.

        Example:
            >>> rom.simulate([0, 30], u=1).outputs[-1].round(6)
            array([1.5])
        """
        parts = self.differential_part(), self.markov_parameters(), (self.V, self.W, self.F)
        return simulate(*parts, times, u, initial)

    def summary(self) -> dict[str, Any]:
        """Everything but the matrices.

        Returns:
            A dict for strict JSON, in which an infinite figure is None.

        Example:
            >>> rom.summary()["mu"]
            [1.0]
        """
        summary: dict[str, Any] = jsonable(
            {
                "order": self.order,
                "algebraic_states": self.algebraic_states,
                "inputs": self.D.shape[1],
                "outputs": self.D.shape[0],
                "mu": self.mu,
                "parameter_names": self.parameter_names,
                "error_bound": self.error_bound,
                "certified": self.certified,
                "reason": self.reason,
                "band": self.band,
                "hsv": self.hsv,
                "poles": self.poles().table(),
                "details": self.details,
            }
        )
        return summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model. The file appears whole or not at all.

        Args:
            path: The endings .mat, .npz and .mtx choose those formats, and any other HDF5.

        Raises:
            InputError: The file cannot be written, or is .mtx while the model holds V and W.

        Example:
            >>> rom.save("rom.mat")
            >>> pbt_mpi.load_reduced("rom.mat").order
            2
        """
        fields = {name: value for name, value in vars(self).items() if value is not None}
        if self.band is not None:
            fields["band"] = np.array(self.band)
        if mechanical := fields.pop("mechanical", None):
            fields[reduced_file.SECOND_ORDER] = mechanical._asdict()
        reduced_file.write_fields(Path(path), fields)

    def to_control(self) -> Any:
        """The model in python-control.

        Returns:
            A `control.StateSpace`.

        Raises:
            InputError: The model is improper, or python-control is missing.

        Example:
            >>> rom.to_control().nstates
            2
        """
        return exports.to_control(self.differential_part(), self.markov_parameters())

    def to_pymor(self) -> Any:
        """The model in pyMOR.

        Returns:
            A `SecondOrderModel` if the model has that form, and otherwise an `LTIModel`. For an
            improper model its E is singular, with a warning. Its transfer function is right, but
            pyMOR's norms and reductors assume an invertible E.

        Raises:
            InputError: pyMOR is missing.

        Example:
            >>> rom.to_pymor().order
            2
        """
        if self.mechanical is not None:
            return exports.to_second_order_pymor(self.mechanical)
        whole = self.A, self.B, self.C, self.D, self.E
        return exports.to_pymor(self.differential_part(), self.markov_parameters(), whole)

    def to_scipy(self) -> Any:
        """The model in scipy.signal.

        Returns:
            A `scipy.signal.StateSpace`.

        Raises:
            InputError: The model is improper.

        Example:
            >>> rom.to_scipy().A.shape
            (2, 2)
        """
        return exports.to_scipy(self.differential_part(), self.markov_parameters())


def load_reduced(path: str | os.PathLike[str]) -> ReducedModel:
    """Read a reduced model.

    Args:
        path: What `ReducedModel.save` wrote, in any of its formats.

    Returns:
        The `ReducedModel`.

    Raises:
        InputError: The file is missing, damaged, of another kind, or from a newer release.

    Example:
        >>> problem = pbt_mpi.example("stokes", "demo", size=4)
        >>> _ = pbt_mpi.reduce(problem, 0.8, order=3, output="rom.npz")
        >>> pbt_mpi.load_reduced("rom.npz").order
        3
    """
    fields = reduced_file.read_fields(Path(path))
    mechanical = fields.pop(reduced_file.SECOND_ORDER, None)
    try:
        return ReducedModel(**fields, mechanical=mechanical and SecondOrderMatrices(**mechanical))
    except (InputError, NumericalError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
