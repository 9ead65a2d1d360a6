"""A small parametric model and, as a script, a server for it.

The system is x' = -(k + L) x + B u, y = B^T x, with L a 1-D Laplacian. The parameter `wait` slows
a reduction down by that many seconds.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import scipy.linalg

from pbt_mpi.errors import InputError, NumericalError, PbtError
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.server.lifecycle import serve_loaded

SIZE = 30
LAPLACIAN = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
B = np.eye(SIZE)[:, ::3]
FAULTY_ORDER = 13


def full_response(k, omega):
    return np.array(
        [B.T @ np.linalg.solve((1j * w + k) * np.eye(SIZE) + LAPLACIAN, B) for w in omega]
    )


class Rod:
    domain = Domain.from_ranges({"k": (0.1, 10), "wait": (0, 1)})

    def describe(self):
        return {"parameters": self.domain.to_json()}

    def reduce(self, mu, *, rtol=None, order=None, max_error=None, extrapolate=False, **rest):
        k, wait = point = self.domain.point(mu, extrapolate)
        time.sleep(wait)
        if order == FAULTY_ORDER:
            raise ZeroDivisionError
        A = -k * np.eye(SIZE) - LAPLACIAN
        if np.linalg.eigvalsh(A)[-1] >= 0:
            raise NumericalError("the system is unstable")
        hsv, V = np.linalg.eigh(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T))
        hsv, V = hsv[::-1], V[:, ::-1]
        bounds = 2 * np.cumsum(abs(hsv[::-1]))[::-1]
        if order is None:
            order = np.sum(bounds > max_error if max_error else hsv >= (rtol or 1e-3) * hsv[0])
        V = V[:, :order]
        matrices = np.eye(order), V.T @ A @ V, V.T @ B, B.T @ V, 0 * B.T @ B
        bound = 2 * abs(hsv[order:]).sum()
        details = {"pid": os.getpid()}
        return ReducedModel(
            *matrices, hsv, point, self.domain.names, order, bound, True, "", details
        )


class Untransportable(Rod):
    def __reduce__(self):
        return int, ("no model",)


def main(folder, port, ranks, fault):
    def load():
        if fault == "model":
            raise InputError("the model is damaged")
        return Untransportable() if fault == "transport" else Rod()

    def announce(ready):
        print(json.dumps(ready), flush=True)

    comm = None
    if int(ranks) > 1:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    rank = comm.rank if comm else 0
    Path(folder, f"pid{rank}").write_text(str(os.getpid()))
    try:
        serve_loaded(load, ("127.0.0.1", int(port)), Path(folder, "token"), comm, announce)
        outcome = "stopped"
    except PbtError as error:
        outcome = f"{type(error).__name__}: {error}"
    Path(folder, f"outcome{rank}").write_text(outcome)


if __name__ == "__main__":
    main(*sys.argv[1:])
