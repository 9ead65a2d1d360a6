"""The problems behind stored/, and the program that writes that folder.

Run it with a release first on PYTHONPATH and the folder of its format as the argument. Folders of
earlier formats are never written again.
"""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.io
from sample_systems import (
    Sample,
    convection,
    index1,
    mechanical,
    ode,
    rank_one,
    sloped,
    stokes,
    weierstrass,
)

import pbt_mpi

P = 0.83
ENDINGS = ("h5", "mat", "npz", "mtx")


LOW_RANK = stokes(n=6, q=2, varying=["B2"])
LOW_RANK = LOW_RANK.replace(A=(LOW_RANK["A"], rank_one(np.random.default_rng(0), 6, 6) / 2))
SYMMETRIC = ode(n=6).replace(A=(ode(n=6)["A"] + ode(n=6)["A"].T, -np.diag(np.arange(6.0))))
MOVING_LINK = mechanical(n=4, q=1).replace(G=(mechanical(n=4, q=1)["G"], np.eye(4, 1) / 3))
CASES = {
    "ode": (sloped(ode(n=6), "A"), {}),
    "ode-symmetric": (SYMMETRIC, {}),
    "ode-separate": (SYMMETRIC, {"bases": "separate"}),
    "general-ode": (sloped(convection(8, 12.0), "A"), {}),
    "stokes-closed-form": (LOW_RANK, {"algebraic": "closed-form"}),
    "stokes-smith": (LOW_RANK, {"algebraic": "smith"}),
    "stokes-sampling": (LOW_RANK, {"algebraic": "sampling"}),
    "stokes-smw": (LOW_RANK, {"algebraic": "smw"}),
    "stokes-moving": (stokes(n=6, q=2, varying=["E", "G"]), {}),
    "mechanical": (sloped(mechanical(n=4, q=1), "D"), {}),
    "mechanical-moving": (MOVING_LINK, {}),
    "index-1": (index1(n=4, q=2, varying="A11"), {}),
    "index-1-moving": (index1(n=4, q=2, varying="A22"), {}),
    "general": (weierstrass(0, 2, projectors=True, n=3, varying="W"), {}),
    "small-general": (weierstrass(0, 3, n=3, varying="W"), {}),
}


def penalised(n=30):
    """A rod whose first state a penalty holds at zero."""
    K, port = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.eye(n, 1, -n // 3)
    return Sample(E=np.eye(n), A=(-K - np.diag(1e20 * np.eye(n)[0]), -K), B=port, C=port.T)


def write_penalised(folder):
    problem = write_problem(penalised(), folder)
    pbt_mpi.offline(problem, folder / "model.h5", test_points=3)


def write_problem(sample, folder):
    folder.mkdir(parents=True)
    lines = ["[parameters]", "p = [0, 1]", "[mechanical]" if "M" in sample.matrices else "[system]"]
    variables = {}
    for key, value in sample.matrices.items():
        if isinstance(value, tuple):
            variables[key], variables[f"{key}_slope"] = value
            slope = f'{{ matrix = "matrices.mat:{key}_slope", coefficient = "p" }}'
            lines.append(f'{key} = ["matrices.mat:{key}", {slope}]')
        else:
            variables[key] = value
            lines.append(f'{key} = "matrices.mat:{key}"')
    scipy.io.savemat(folder / "matrices.mat", variables)
    (folder / "problem.toml").write_text("\n".join(lines) + "\n")
    return folder / "problem.toml"


def main(root):
    for name, (sample, options) in CASES.items():
        problem, model = write_problem(sample, root / name), root / name / "model.h5"
        pbt_mpi.offline(problem, model, tolerance=1e-7, test_points=3, **options)
        pbt_mpi.online(model, [P], output=root / name / "reduced.npz")
    write_penalised(root / "penalty")
    for ending in ENDINGS:
        pbt_mpi.online(root / "stokes-smith/model.h5", [P], output=root / f"reduced.{ending}")
    for name, size in (("stokes-regions", 6), ("chain", 12)):
        problem = pbt_mpi.example(name, root / f"stopped-{name}", size)
        with suppress(pbt_mpi.StoppedAtCheckpoint):
            model = problem.with_name("model.h5")
            pbt_mpi.offline(problem, model, tolerance=1e-6, test_points=3, should_stop=lambda: True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
