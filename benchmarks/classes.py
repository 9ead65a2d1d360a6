"""How a circuit's cost grows with its size, and what a band saves.

python benchmarks/classes.py circuit 10000 100000
python benchmarks/classes.py band 300
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import pbt_mpi

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "systems"))
from model_families import at, resonators, response, rlc_ladder


def error(reduced, matrices, frequencies):
    exact = response(matrices, frequencies)
    return np.abs(reduced.transfer_function(1j * frequencies) - exact).max() / np.abs(exact).max()


def circuit(*sizes):
    """Give the sizes in rising order, since the peak memory is that of the whole process."""
    pbt_mpi.check(pbt_mpi.Problem.system(**at(rlc_ladder(5), r=1, g=1)))
    idle = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    for states in map(int, sizes):
        matrices, start = at(rlc_ladder(states // 3), r=1, g=1), time.perf_counter()
        reduced = pbt_mpi.reduce(pbt_mpi.Problem.system(**matrices))
        seconds = time.perf_counter() - start
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 - idle
        found = error(reduced, matrices, np.geomspace(1e-3, 10, 9))
        print(f"{states} states: {seconds:.1f} s, {memory:.0f} MB above idle, ", end="")
        print(f"order {reduced.order}, error {found:.0e}")


def band(count=300):
    """So many resonances from 1 to 1000 rad/s, whose damping is the parameter."""
    X = resonators(int(count))
    damping = sp.diags(X["A"].diagonal())
    terms = X | {"A": [X["A"] - damping, (damping, "d")]}
    problem = pbt_mpi.Problem.system(**terms, parameters={"d": [1, 2]})
    for limits in (None, (10, 100)):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            model = pbt_mpi.offline(problem, Path(folder, "model.h5"), band=limits)
            seconds, reduced = time.perf_counter() - start, model.reduce(1.0)
        found = error(reduced, X, np.geomspace(10, 100, 200))
        print(
            f"band {limits}: offline {seconds:.1f} s, basis {model.describe()['basis_size']}, ",
            end="",
        )
        print(f"order {reduced.order}, error in the band {found:.0e}")


if __name__ == "__main__":
    {"circuit": circuit, "band": band}[sys.argv[1]](*sys.argv[2:])
