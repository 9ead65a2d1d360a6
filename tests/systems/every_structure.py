"""Run under mpirun: one tiny case of every structure, each checked against dense solves."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from sample_systems import (
    Sample,
    index1,
    mechanical,
    ode,
    require_close,
    sloped,
    stokes,
    weierstrass,
)
from shortcuts import few_fresh_parameters

import pbt_mpi

# Two states, or one constraint, leave a rank without rows.
LEANING = Sample(A=np.array([[-1.0, 9], [0, -2]]), B=np.ones((2, 1)), C=np.ones((1, 2)))
CASES = {
    "ode": (sloped(ode(n=2), "A"), None),
    "general ode": (sloped(LEANING, "A"), None),
    "stokes": (stokes(n=2, q=1, varying=["A"]), "smw"),
    "stokes, moving": (stokes(n=5, q=1, varying=["E", "G"]).whole(), None),
    "mechanical": (sloped(mechanical(n=2, q=1), "D"), None),
    "index 1": (index1(n=2, q=1, varying="A11"), "sampling"),
    "index 1, moving": (index1(n=2, q=1, varying="A22"), "closed-form"),
    "general": (weierstrass(0, 2, projectors=True, n=2, varying="W"), None),
    "small general": (weierstrass(0, 3, n=2, varying="W"), "smith"),
    "sparse pencil": (weierstrass(0, 2, n=2, varying="W"), None),
}


def main(folder, groups, share, shares):
    few_fresh_parameters(pytest.MonkeyPatch())
    for name, (sample, algebraic) in list(CASES.items())[share::shares]:
        options = {"tolerance": 1e-7, "test_points": 1, "algebraic": algebraic, "groups": groups}
        facts = pbt_mpi.offline(sample.problem(), folder / "model.h5", **options).describe()
        assert (facts["structure"], facts["ranks"]) == (name.split(",")[0], MPI.COMM_WORLD.size)
        if MPI.COMM_WORLD.rank == 0:
            reduced = pbt_mpi.load_model(folder / "model.h5").reduce([0.8])
            require_close(reduced, sample, 0.8, frequencies=np.geomspace(1e-2, 10, 10))
    with pytest.raises(pbt_mpi.NumericalError, match="unstable"):
        pbt_mpi.reduce(LEANING.replace(A=LEANING["A"] + np.eye(2)).problem(), groups=groups)
    with pytest.raises(pbt_mpi.InputError, match="dependent columns"):
        pbt_mpi.reduce(ode().replace(G=np.ones((12, 2))).problem(), groups=groups)
    print("passed")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) or None, *map(int, sys.argv[3:]))
