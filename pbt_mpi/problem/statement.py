"""A parametric system as the user states it: sums of matrices with coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, refusals_from
from pbt_mpi.io.readers import MatrixFiles
from pbt_mpi.io.readers.in_memory import is_matrix, stored_matrix
from pbt_mpi.io.readers.labels import Labels, unpacked
from pbt_mpi.io.readers.stored import StoredMatrix
from pbt_mpi.options import check_offline_options
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.parameters.expression import Expression
from pbt_mpi.problem.rayleigh import Proportion, parse_rayleigh
from pbt_mpi.problem.reading import Term, parse_coefficient, read_state_labels, read_terms
from pbt_mpi.problem.samples import Samples, arguments_of, function_samples
from pbt_mpi.problem.shapes import check_keys


@dataclass(frozen=True, eq=False)
class Problem:
    """A system's terms, parameters and offline options. Matrices are read only on demand.

    Make one with `Problem.system`, `Problem.mechanical` or `load_problem`.

    Example:
        >>> problem = pbt_mpi.load_problem(pbt_mpi.example("chain", "demo", size=5))
        >>> sorted(problem.terms)
        ['B', 'C', 'D', 'G', 'K', 'M']
    """

    kind: str
    terms: Mapping[str, list[Term]] = field(repr=False)
    domain: Domain
    offline: dict[str, Any]
    label: str = "problem"
    files: tuple[Path, ...] = ()
    rayleigh: tuple[Proportion, ...] = ()
    samples: Samples | None = None

    def __post_init__(self) -> None:
        with refusals_from(self.label):
            check_keys(self.kind, self.terms)
            if any(term.at for key in ("Pl", "Pr") for term in self.terms.get(key, [])):
                raise InputError("Pl and Pr cannot be sampled, since a mean of projectors is none")
            if self.kind == "mechanical" and "D" not in self.terms and not self.rayleigh:
                raise InputError("[mechanical] lacks D, or rayleigh for Rayleigh damping")

    @classmethod
    def system(
        cls,
        *,
        A: Any,
        B: Any,
        C: Any,
        E: Any = None,
        D: Any = None,
        G: Any = None,
        B2: Any = None,
        C2: Any = None,
        Pl: Any = None,
        Pr: Any = None,
        parameters: Mapping[str, Any] | None = None,
        offline: Mapping[str, Any] | None = None,
        samples: Mapping[str, Any] | None = None,
    ) -> "Problem":
        """State the system d/dt E z = A z + B u, y = C z + D u.

        Each matrix is a NumPy, SciPy or PETSc matrix, or a list of terms that are summed. A term is
        a matrix or a pair (matrix, coefficient). The matrices are neither copied nor changed.

        In place of a matrix there may be a function that returns it, whose arguments are named like
        parameters. It is sampled and interpolated. All ranks call it with the same values.

        Args:
            A: The state matrix, n x n.
            B: The inputs, n x m.
            C: The outputs, p x n.
            E: The mass matrix, n x n. The default is the identity.
            D: The feedthrough, p x m. The default is zero.
            G: The constraints, n x q. They add G lambda to the right side, and 0 = G^T z + B2 u.
            B2: The input's part in the constraints, q x m.
            C2: The multipliers' part in the output, p x q.
            Pl: The left spectral projector on the finite eigenvalues, n x n.
            Pr: The right one.
            parameters: The range of each parameter by name: (low, high), or {"range": (low, high),
                "scale": "log"}.
            offline: Options, as in the section [offline] of a problem file.
            samples: For functions: the "accuracy" of their entries (default 1e-9), and the "limit"
                on the number of samples (default 200).

        Returns:
            The `Problem`.

        Raises:
            InputError: A term, a coefficient, a range or an option is malformed. Shapes and entries
                are checked by the step that reads them.

        Example:
            >>> A, ones = -np.diag([1.0, 2.0]), np.ones(2)
            >>> lags = pbt_mpi.Problem.system(A=(A, "k"), B=ones, C=ones, parameters={"k": (1, 4)})
            >>> pbt_mpi.check(lags)["structure"]
            'ode'
        """
        matrices = {"E": E, "A": A, "B": B, "C": C, "D": D}
        matrices |= {"G": G, "B2": B2, "C2": C2, "Pl": Pl, "Pr": Pr}
        return cls._from_matrices("system", matrices, parameters, offline, samples)

    @classmethod
    def mechanical(
        cls,
        *,
        M: Any,
        D: Any = None,
        K: Any,
        B: Any,
        C: Any = None,
        Cv: Any = None,
        G: Any = None,
        rayleigh: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        offline: Mapping[str, Any] | None = None,
        samples: Mapping[str, Any] | None = None,
    ) -> "Problem":
        """State the system M x'' + D x' + K x = G lambda + B u, G^T x = 0, y = C x + Cv x'.

        The matrices are given as for `system`. One of C and Cv may be left out.

        Args:
            M: The mass, n x n.
            D: The damping, n x n. With `rayleigh` it may be left out.
            K: The stiffness, n x n.
            B: The forces, n x m.
            C: The outputs of the positions, p x n.
            Cv: The outputs of the velocities, p x n.
            G: The constraints, n x q.
            rayleigh: Adds alpha M + beta K to D: {"alpha": a, "beta": b}, or {"ratio": z, "at":
                (w1, w2)} for the damping ratio z at two frequencies in rad/s. a, b and z are
                coefficients.
            parameters: The range of each parameter by name: (low, high), or {"range": (low, high),
                "scale": "log"}.
            offline: Options, as in the section [offline] of a problem file.
            samples: For functions: the "accuracy" of their entries (default 1e-9), and the "limit"
                on the number of samples (default 200).

        Returns:
            The `Problem`.

        Raises:
            InputError: A term, a coefficient, a range or an option is malformed. Shapes and entries
                are checked by the step that reads them.

        Example:
            >>> M, K = np.eye(2), np.array([[2.0, -1.0], [-1.0, 1.0]])
            >>> masses = pbt_mpi.Problem.mechanical(M=M, D=(K, 0.1), K=K, B=M[1], C=M[1])
            >>> pbt_mpi.reduce(masses).transfer_function(0).real.round(6)
            array([[2.]])
        """
        matrices = {"M": M, "D": D, "K": K, "B": B, "C": C, "Cv": Cv, "G": G}
        return cls._from_matrices("mechanical", matrices, parameters, offline, samples, rayleigh)

    @classmethod
    def _from_matrices(
        cls,
        kind: str,
        matrices: Mapping[str, Any],
        parameters: Any,
        offline: Any,
        settings: Any,
        rayleigh: Any = None,
    ) -> "Problem":
        with refusals_from("problem"):
            domain = Domain.from_ranges({} if parameters is None else parameters)
            options = check_offline_options({} if offline is None else offline, "offline")
            given = {key: value for key, value in matrices.items() if value is not None}
            sampled = set[str]()
            terms = {key: _python_terms(key, X, domain, sampled) for key, X in given.items()}
            proportions = parse_rayleigh(rayleigh, domain)
            samples = function_samples(settings, domain, sampled)
        return cls(kind, terms, domain, options, rayleigh=proportions, samples=samples)

    def read_share(self, rank: int, size: int) -> dict[str, list[tuple[Expression, coo_matrix]]]:
        """Read one rank's entries of each term. No communication.

        Args:
            rank: This rank, counted from 0.
            size: The number of ranks.

        Returns:
            For each key, its terms as pairs of a coefficient and a COO matrix of the full shape.
            The shares of all ranks add up to the term. Entries may repeat, and none is zero.
            What `rayleigh` adds to D is not among them.

        Raises:
            InputError: A shape is wrong, on all ranks alike; or an entry is, perhaps only on the
                rank that reads it. Or a term is sampled, so that it is no one matrix.

        Example:
            >>> [(coefficient, mass)] = problem.read_share(0, 1)["M"]
            >>> mass.shape
            (16, 16)
        """
        if self.samples is not None:
            raise InputError(f"{self.label}: it has sampled terms, which are no fixed matrices")
        return read_terms(self, rank, size).shares

    def state_labels(self) -> Labels | None:
        """The node and the degree of freedom of each of the n states. No communication.

        For a mechanical system these are the positions.

        Returns:
            The nodes and the degrees of freedom as two lists, or None if the files name none.

        Raises:
            InputError: A matrix file cannot be read, or the files disagree.

        Example:
            >>> problem.state_labels() is None
            True
        """
        labels = read_state_labels(self)
        return None if labels is None else unpacked(labels)


def at_sample(problem: Problem, mu: Array, row: int) -> Problem:
    """With each sampled term as it is at `mu`, which is that `row` of a table."""
    terms = {
        key: [replace(term.at(row, mu), at=term.at) if term.at else term for term in own]
        for key, own in problem.terms.items()
    }
    name = f": {problem.samples.name(mu, row)}" if problem.samples else ""
    return replace(problem, terms=terms, label=problem.label + name, samples=None)


def exactly_at(problem: Problem, mu: Array) -> Problem | None:
    """A problem without samples that is this one at `mu`, unless that takes interpolation."""
    if problem.samples is None:
        return problem
    row, is_there = problem.samples.nearest(mu) if problem.samples.table else (0, True)
    return at_sample(problem, mu, row) if is_there else None


def _is_term(value: Any) -> bool:
    """A matrix, or a function that gives one."""
    return is_matrix(value) or (callable(value) and not isinstance(value, Expression))


def _holds_matrix(value: Any) -> bool:
    return _is_term(value) or (isinstance(value, list | tuple) and any(map(_holds_matrix, value)))


def _is_pair(value: Any) -> bool:
    if not (isinstance(value, list | tuple) and len(value) == 2 and _is_term(value[0])):
        return False
    return not _holds_matrix(value[1]) or (
        isinstance(value[1], np.ndarray) and value[1].ndim == 0 and isinstance(value, tuple)
    )


def _given_matrix(matrix: Any, files: MatrixFiles) -> StoredMatrix:
    return stored_matrix(matrix)


def _function_term(
    term: Term, function: Callable[..., Any], names: tuple[str, ...], domain: Domain
) -> Term:
    def at(row: int, mu: Array) -> Term:
        values = {name: float(mu[domain.names.index(name)]) for name in names}
        return replace(term, open=lambda _: stored_matrix(function(**values)))

    return replace(at(0, domain.center), at=at)


def _python_terms(key: str, value: Any, domain: Domain, sampled: set[str]) -> list[Term]:
    """The arguments of each function join `sampled`."""
    is_sum = isinstance(value, list | tuple) and _holds_matrix(value) and not _is_pair(value)
    terms = []
    for number, entry in enumerate(value if is_sum else [value], 1):
        source = f"term {number} of {key}"
        with refusals_from(source):
            matrix, coefficient = entry if _is_pair(entry) else (entry, 1)
            if not _is_term(matrix) and (is_sum or _holds_matrix(matrix)):
                raise InputError("it must be a matrix or a pair (matrix, coefficient)")
            term = Term(
                source, partial(_given_matrix, matrix), parse_coefficient(coefficient, domain)
            )
            if _is_term(matrix) and not is_matrix(matrix):
                sampled.update(names := arguments_of(matrix, domain))
                term = _function_term(term, matrix, names, domain)
        terms.append(term)
    return terms
