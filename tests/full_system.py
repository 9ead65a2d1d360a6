"""A problem's matrices at one parameter, and its transfer function by direct solves."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import pbt_mpi


def sparse_matrices(problem, mu=(), ranks=1):
    """The sum of the shares that so many ranks read."""
    total = {}
    for rank in range(ranks):
        for key, terms in problem.read_share(rank, ranks).items():
            total[key] = total.get(key, 0) + sum(c(mu) * X.tocsr() for c, X in terms)
    return total


def dense_matrices(problem, mu=(), ranks=1):
    return {key: X.toarray() for key, X in sparse_matrices(problem, mu, ranks).items()}


def full_response(path, mu, frequencies):
    """Of a problem file with A, B, C and perhaps E and G."""
    X = sparse_matrices(pbt_mpi.load_problem(path), mu)
    n, responses = X["A"].shape[0], []
    for omega in frequencies:
        K = 1j * omega * X.get("E", sp.identity(n)) - X["A"]
        K = sp.bmat([[K, X["G"]], [X["G"].T, None]]) if "G" in X else K
        B = np.pad(X["B"].toarray(), ((0, K.shape[0] - n), (0, 0))).astype(complex)
        responses.append(X["C"] @ splu(K.tocsc()).solve(B)[:n])
    return np.array(responses)


def require_accurate(reduced, path, tolerance):
    frequencies = np.array([0.0, 30.0, 1000.0])
    full = full_response(path, reduced.mu, frequencies)
    error = np.abs(reduced.transfer_function(1j * frequencies) - full).max()
    assert error <= tolerance * np.abs(full).max()
    assert reduced.certified
    assert error <= reduced.error_bound
