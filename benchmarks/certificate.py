"""The error bound against true errors that are computed without the package's numerics.

    python benchmarks/certificate.py random [--systems 300] [--first 0]
    python benchmarks/certificate.py rounding [--systems 300] [--first 0]
    python benchmarks/certificate.py models [--only chain,chain-weak] [--parameters 100]

The exit status is 1 if a bound is violated or, outside `rounding`, uncertified.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

import pbt_mpi

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from certified_cases import KINDS, trials
from hostile_cases import exact_trials

ROOT = Path(__file__).resolve().parents[1]
SHARED_MODELS = ("thermalblock", "cavity722")
MODELS = ("stokes-regions", *SHARED_MODELS, "stokes-improper", "chain", "chain-weak")
# A true error counts as well above rounding from this share of the norm on.
ABOVE_ROUNDING = 1e-10


def spread(ratios: Sequence[float] | np.ndarray) -> str:
    """The least, the median and the largest."""
    return " / ".join(f"{x:.3g}" for x in np.quantile(ratios, [0, 0.5, 1])) if len(ratios) else "-"


def summary(name: str, results: list[tuple[pbt_mpi.ReducedModel, float]]) -> bool:
    """Print the ratios of bound to true error, and say whether every bound holds."""
    ratios = np.array([reduced.error_bound / max(true, 1e-300) for reduced, true in results])
    clear = ratios[[true > ABOVE_ROUNDING * reduced.details["norm"] for reduced, true in results]]
    violations = np.count_nonzero(ratios < 1)
    uncertified = sum(not reduced.certified for reduced, _ in results)
    print(
        f"{name}: {len(results)} cases, {violations} violations, {uncertified} uncertified, least "
        f"ratio {ratios.min():.4g}; min / median / max of {len(clear)} above rounding: "
        f"{spread(clear)}",
        flush=True,
    )
    return not violations and not uncertified


def random_systems(seeds: range, folder: Path) -> bool:
    results: dict[str, list] = {}
    for seed in seeds:
        for trial in trials(seed, folder / "model.h5"):
            reduced, true = trial.reduced, trial.true_error
            results.setdefault(KINDS[seed % len(KINDS)], []).append((reduced, true))
            if reduced.error_bound < true or not reduced.certified:
                print(f"{trial.label}: {reduced}, true error {true:.3g}", flush=True)
    for kind, found in results.items():
        summary(kind, found)
    return summary(f"{len(seeds)} systems", [case for found in results.values() for case in found])


def hostile_systems(seeds: range, folder: Path) -> bool:
    """Some are too ill-conditioned for a certificate, or for any model. They are only counted."""
    results = []
    for seed in seeds:
        for label, reduced, true in exact_trials(seed, folder / "model.h5"):
            if reduced.certified:
                results.append((reduced, true))
                if reduced.error_bound < true:
                    print(f"{label}: {reduced}, true error {true:.3g}", flush=True)
    return summary(f"{len(seeds)} systems, of {2 * len(seeds)} reductions", results)


class FullSystem:
    """G(iω) from SuperLU solves with the whole pencil, refined to working precision."""

    def __init__(self, X: dict) -> None:
        n, q = X["G"].shape if "G" in X else (X["B"].shape[0], 0)
        zero = scipy.sparse.csc_matrix((q, q))
        mass = X.get("E", scipy.sparse.identity(n))
        blocks = [X[name] for name in "KDM"] if "M" in X else [-X["A"], mass]
        self._pencil = [scipy.sparse.block_diag([Y, zero], "csc") for Y in blocks]
        self._B, self._C = np.zeros((n + q, X["B"].shape[1])), np.zeros((X["C"].shape[0], n + q))
        self._B[:n], self._C[:, :n] = X["B"].toarray(), X["C"].toarray()
        if "B2" in X:
            self._B[n:], self._C[:, n:] = X["B2"].toarray(), X["C2"].toarray()
        # Perturbing the zero block avoids pivoting and copes with a constant pressure.
        self._perturbation = scipy.sparse.diags(np.r_[np.zeros(n), np.ones(q)])
        if q:
            self._pencil[0] -= scipy.sparse.bmat([[None, X["G"]], [X["G"].T, None]], "csc")
            self._perturbation *= -1e-8 * abs(X["G"]).max() ** 2

    def response(self, frequency: float) -> np.ndarray:
        matrix = sum((1j * frequency) ** k * Y for k, Y in enumerate(self._pencil))
        nearby = (matrix + self._perturbation / np.abs(matrix.diagonal()).max()).tocsc()
        factors = splu(nearby, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        states = factors.solve(self._B.astype(complex))
        for _ in range(8):
            step = factors.solve(self._B - matrix @ states)
            states += step
            if np.linalg.norm(self._C @ step) <= 1e-12 * np.linalg.norm(self._C @ states):
                return self._C @ states
        raise RuntimeError(f"the reference solve at the frequency {frequency:.3g} is inaccurate")


def sampled_error(
    response: Callable[[float], np.ndarray], reduced: pbt_mpi.ReducedModel, poles: np.ndarray
) -> float:
    """The largest error on a grid with the resonances, which is then refined around its peak."""
    resonances = poles.imag[poles.imag > 2 * np.abs(poles.real)]
    low, high = np.abs(poles).min() / 2, np.abs(poles).max()
    count = 2 + int((8 if len(resonances) else 1.5) * np.log10(high / low))
    errors: dict[float, float] = {}
    fresh = np.r_[0.0, np.geomspace(low, high, count), resonances]
    for _ in range(5 if len(resonances) else 3):
        for omega, value in zip(fresh, reduced.transfer_function(1j * fresh), strict=True):
            errors[omega] = np.linalg.norm(response(omega) - value, 2)
        grid = np.array(sorted(errors))
        k = int(np.argmax([errors[omega] for omega in grid]))
        left, right = grid[max(k - 1, 0)], grid[k + 1] if k + 1 < len(grid) else 4 * grid[k]
        fresh = np.setdiff1d([(left + grid[k]) / 2, (grid[k] + right) / 2], grid)
    return max(errors.values())


def named_model(name: str, arguments: argparse.Namespace, folder: Path) -> bool:
    path, start = arguments.problems / f"{name}.toml", time.perf_counter()
    if name not in SHARED_MODELS:
        path = pbt_mpi.example(name, folder / name, arguments.size)
    elif not path.exists():
        print(f"{name}: skipped, because {path} is absent")
        return True
    problem = pbt_mpi.load_problem(path)
    model = pbt_mpi.offline(problem, folder / "model.h5", tolerance=arguments.tolerance)
    terms, results, shares = problem.read_share(0, 1), [], []
    for mu in problem.domain.sample(arguments.parameters, np.random.default_rng(2718)):
        matrices = {k: sum(X.tocsc() * c(mu) for c, X in form) for k, form in terms.items()}
        reduced = model.reduce(mu, rtol=arguments.rtol)
        response = cache(FullSystem(matrices).response)
        poles = np.linalg.eigvals(reduced.differential_part()[0])
        results.append((reduced, sampled_error(response, reduced, poles)))
        # Cut only at its numerical rank, the reduced model is the projection itself.
        whole = model.reduce(mu, rtol=0.0)
        if (true := sampled_error(response, whole, poles)) > 10 * whole.details["truncation_error"]:
            shares.append(whole.details["basis_error"] / true)
    facts, seconds = model.describe(), time.perf_counter() - start
    setting = f"tolerance {facts['tolerance']:.0e}, basis {facts['basis_size']}, {seconds:.0f} s"
    holds = summary(f"{name} ({setting})", results)
    print(
        f"  the basis's share over the projection's true error, in {len(shares)}: {spread(shares)}"
    )
    return holds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    modes = parser.add_subparsers(dest="mode", required=True)
    random = modes.add_parser("random", help="small random systems, at four parameters each")
    rounding = modes.add_parser("rounding", help="stiff and ill-conditioned ones, in 90 digits")
    for mode in (random, rounding):
        mode.add_argument("--systems", type=int, default=300)
        mode.add_argument("--first", type=int, default=0, help="the first seed")
    models = modes.add_parser("models", help="the examples and the public models")
    models.add_argument("--only", default=",".join(MODELS), help="default: %(default)s")
    models.add_argument("--parameters", type=int, default=100)
    models.add_argument("--tolerance", type=float, help="default: the problem's own")
    models.add_argument("--rtol", type=float)
    models.add_argument("--size", type=int, help="of the examples")
    models.add_argument("--problems", type=Path, default=ROOT.parent / "shared" / "problems")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.mode != "models":
            seeds = range(arguments.first, arguments.first + arguments.systems)
            run = random_systems if arguments.mode == "random" else hostile_systems
            return int(not run(seeds, Path(folder)))
        names = arguments.only.split(",")
        if unknown := set(names) - set(MODELS):
            parser.error(f"unknown models: {', '.join(sorted(unknown))}")
        return sum(not named_model(name, arguments, Path(folder)) for name in names) and 1


if __name__ == "__main__":
    sys.exit(main())
