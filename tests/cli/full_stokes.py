"""The transfer function of a stokes-regions example, by dense solves with its whole pencil."""

import numpy as np

import pbt_mpi

FREQUENCIES = (0.0, 30.0, 1000.0)


def full_response(path, mu):
    terms = pbt_mpi.load_problem(path).read_share(0, 1)
    blocks = {
        key: sum(coefficient(np.array(mu)) * matrix.toarray() for coefficient, matrix in summands)
        for key, summands in terms.items()
    }
    A, B, C, G = (blocks[key] for key in "ABCG")
    E, zero = blocks.get("E", np.eye(len(A))), np.zeros((G.shape[1],) * 2)
    load = np.vstack([B, np.zeros((len(zero), B.shape[1]))])
    pencils = (np.block([[1j * omega * E - A, G], [G.T, zero]]) for omega in FREQUENCIES)
    return np.array([C @ np.linalg.solve(pencil, load)[: len(A)] for pencil in pencils])


def require_accurate(reduced, problem, tolerance):
    full = full_response(problem, reduced.mu)
    error = np.abs(reduced.transfer_function(1j * np.array(FREQUENCIES)) - full).max()
    assert error <= tolerance * np.abs(full).max()
    assert reduced.certified
    assert error <= reduced.error_bound
