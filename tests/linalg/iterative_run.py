"""Run on any number of ranks: multigrid's models and claims against dense linear algebra."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import pbt_mpi
from pbt_mpi.examples import heat
from pbt_mpi.linalg.definiteness import DefinitenessTest
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.petsc_backend import open_backend
from pbt_mpi.linalg.solver import FamilySolver


def spread(backend, matrix):
    return RowMatrix(
        backend, matrix.tocsr()[backend.comm.rows(matrix.shape[0])], matrix.shape, True
    )


def definiteness(matrix, share, groups=1):
    """The verdict on matrix − share · λ_min, and whether it was reached without a proof."""
    least = np.linalg.eigvalsh(matrix.toarray())[0]
    with open_backend(groups=groups) as backend:
        backend.strategy.iterative = True
        terms = [spread(backend, X) for X in (matrix, sp.identity(matrix.shape[0]))]
        verdict = DefinitenessTest(backend, terms, None)(np.array([1.0, -share * least]))
        return verdict, backend.strategy.unproved_definiteness


line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (60, 60))
mass = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (60, 60))
# Dominance proves the first, and the layers the second. Neither proves a beam's stiffness.
for matrix, unproved in ((line, False), (mass, False), (line @ line, True)):
    assert definiteness(matrix, 0.5) == (True, unproved)
    assert definiteness(matrix, 1.001) == (False, False)

# The groups share the windows, and a flaw shows whichever of them gets it.
assert definiteness(mass, 0.5, None) == (True, False)
for place in (0, 4, 8, 58):
    flawed = mass.tolil()
    flawed[place, place + 1] = flawed[place + 1, place] = 4.5
    assert definiteness(flawed, 0.0, None) == (False, False)

with open_backend() as backend:
    backend.strategy.iterative = True
    given = heat.heat_matrices(6)
    E, A, B = given["E"], sum(given[f"A{k}"] for k in "1234"), given["B"]
    rows, solver = (
        backend.comm.rows(len(B)),
        FamilySolver(backend, [spread(backend, X) for X in (E, A)]),
    )
    for s in (2.0, 30j):
        factors = solver.factor_everywhere(np.array([s, -1]))
        exact = np.linalg.solve((s * E - A).toarray(), B)
        error = backend.comm.norm(factors.solve(B[rows]) - exact[rows]) / np.linalg.norm(exact)
        assert error < 1e-8
        assert error < 1e4 * factors.backward_error, "the stated error must cover the true one"

# Each iteration waits for all ranks, which is slow where they outnumber the cores.
if backend.comm.size < 3:
    folder, mu = Path(sys.argv[1]), [0.5, 2, 1, 0.7]
    options = {"solver": "iterative", "tolerance": 1e-2, "test_points": 1}
    rom = pbt_mpi.offline(folder / "problem.toml", folder / "model.h5", **options).reduce(mu)
    A = sum(k * given[f"A{i}"] for i, k in enumerate(mu, 1))
    points = 1j * np.r_[0, np.geomspace(0.1, 1e4, 10)]
    full = np.array([given["C"] @ np.linalg.solve((s * E - A).toarray(), B) for s in points])
    error = np.linalg.norm(full - rom.transfer_function(points), 2, (1, 2)).max()
    assert rom.certified
    assert error <= rom.error_bound < 2e-2 * np.linalg.norm(full[0])
print("passed")
