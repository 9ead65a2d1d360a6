"""How the cost grows with a circuit's size and with a structure's terms, and what a band saves.

python benchmarks/classes.py circuit 10000 100000
python benchmarks/classes.py band 300
python benchmarks/classes.py terms 5 10 20 30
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


def membrane(count, side=70):
    """Its stiffness varies along it in so many strips, each with its own coefficient."""
    steps = sp.eye(side + 1, side) - sp.eye(side + 1, side, k=-1)
    strain = sp.vstack([sp.kron(steps, sp.eye(side)), 1.3 * sp.kron(sp.eye(side), steps)]).tocsr()
    strips = abs(strain).argmax(axis=1).A1 * count // side**2
    K = [
        (side**2 * strain[strips == k].T @ strain[strips == k], f"exp(a * {x} + b * {x * x})")
        for k, x in enumerate(np.linspace(-1, 1, count).tolist())
    ]
    x, y = np.divmod(np.arange(side**2), side)
    B, C = (np.exp(-30 * ((x / side - u) ** 2 + (y / side - u) ** 2)) for u in (0.3, 0.6))
    return {"M": sp.eye(side**2), "K": K, "B": B, "C": C}


def terms(*counts):
    """Rayleigh damping has a proof, and dampers on a part of the membrane have none."""
    pbt_mpi.check(pbt_mpi.Problem.system(**at(rlc_ladder(5), r=1, g=1)))
    for count in map(int, counts):
        X = membrane(count)
        size, ranges = len(X["B"]), {"a": [-0.5, 0.5], "b": [-0.5, 0.5]}
        dampers = sp.diags(1.0 * (np.arange(size) < size / 2))
        for damping in ({"rayleigh": {"alpha": 0.3, "beta": 3e-3}}, {"D": dampers}):
            problem = pbt_mpi.Problem.mechanical(**X, **damping, parameters=ranges)
            with tempfile.TemporaryDirectory() as folder:
                start = time.process_time()
                facts = pbt_mpi.offline(problem, Path(folder, "model.h5"), band=(0, 12)).describe()
            figure = "bound" if facts["certified"] else "estimate"
            print(f"{count} terms, {figure}: {time.process_time() - start:.1f} CPU s, ", end="")
            print(f"basis {facts['basis_size']}")


if __name__ == "__main__":
    {"circuit": circuit, "band": band, "terms": terms}[sys.argv[1]](*sys.argv[2:])
