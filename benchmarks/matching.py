"""The fastest peer whose model is as accurate as ours, judged by sparse direct solves."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from peers import PeerResult
from scipy.sparse.linalg import splu

import pbt_mpi
from pbt_mpi.arrays import Array

ADI_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
FREQUENCY_COUNT = 15
# A peer's error may exceed ours by this factor.
SLACK = 2.0
# Seconds that a peer may take to start, and to run in a first trial.
START_UP, FIRST_LIMIT = 5.0, 150.0
Peers = dict[str, Callable[..., PeerResult]]


def matrices_at(problem: Path, mu: Any) -> dict[str, Any]:
    terms = pbt_mpi.load_problem(problem).read_share(0, 1)
    point = np.atleast_1d(np.asarray(mu, dtype=float))
    return {name: sum(c(point) * X.tocsr() for c, X in form) for name, form in terms.items()}


def full_response(X: dict[str, Any], points: Array) -> Array:
    size, samples = X["B"].shape[0], []
    for s in points:
        if "M" in X:
            K = s * s * X["M"] + s * X["D"] + X["K"]
        else:
            K = s * X.get("E", sp.identity(size)) - X["A"]
        K = sp.csc_matrix(sp.bmat([[K, X["G"]], [X["G"].T, None]]) if "G" in X else K)
        B = np.pad(X["B"].toarray(), ((0, K.shape[0] - size), (0, 0))).astype(complex)
        factors = splu(K)
        x = factors.solve(B)
        samples.append(X["C"] @ (x + factors.solve(B - K @ x))[:size])
    return np.array(samples)


def settings_for(X: dict[str, Any]) -> list[dict[str, Any]]:
    """What is worth trying. pyMOR takes only ODEs."""
    if "M" in X:
        return [{"peer": "M-M.E.S.S.", "shift_count": 12.0}]
    found = [{"peer": "M-M.E.S.S.", "shift_count": count} for count in (2.0, 10.0)]
    if "G" in X or ("E" in X and not X["E"].diagonal().all()):
        return found
    symmetric = abs(X["A"] - X["A"].T).max() <= 1e-12 * abs(X["A"]).max()
    shifts = ("projection_shifts", "wachspress_shifts")[: 1 + symmetric]
    return [{"peer": "pyMOR", "shifts": name} for name in shifts] + found


class Match:
    """Our reduced model and the peers', at frequencies between the ends of `band`."""

    def __init__(
        self, peers: Peers, problem: Path, ours: pbt_mpi.ReducedModel, band: tuple[float, float]
    ) -> None:
        self._peers, self._matrices = peers, matrices_at(problem, ours.mu)
        self._points = 1j * np.geomspace(*band, FREQUENCY_COUNT)
        self._full = full_response(self._matrices, self._points)
        self._order, self._error = ours.order, self._error_of(ours.transfer_function(self._points))

    def seconds(self, name: str, cache: Path | None) -> float | None:
        """The peer's time. The settings found under `name` are kept in the file `cache`."""
        known = json.loads(cache.read_text()) if cache and cache.exists() else {}
        choices = settings_for(self._matrices)
        if known.get(name, {}).get("peer") in self._peers:
            choices = [known[name]]
        if not (best := self._tune(choices)):
            print("  no peer gave a model")
            return None
        settings, result, error = best
        self._chosen = settings
        if cache:
            cache.write_text(json.dumps(known | {name: settings}, indent=1))
        doubt = "" if error <= SLACK * self._error else "; THE PEER IS LESS ACCURATE"
        print(
            f"  errors: ours {self._error:.1e} at order {self._order}, peer {error:.1e} at order "
            f"{len(result.A)} (version {result.version}, {settings}){doubt}"
        )
        return result.seconds

    def seconds_again(self) -> float:
        """With the settings that `seconds` has found."""
        return self._run(self._chosen)[0].seconds

    def _tune(
        self, choices: list[dict[str, Any]]
    ) -> tuple[dict[str, Any], PeerResult, float] | None:
        """The fastest that is accurate enough, or else the fastest near the best accuracy.

        A choice that names an ADI tolerance starts from there.
        """
        trials, limit = [], FIRST_LIMIT
        for choice in (choice for choice in choices if choice["peer"] in self._peers):
            previous, loosest = np.inf, choice.get("adi_tolerance", 1.0)
            for tolerance in (tolerance for tolerance in ADI_TOLERANCES if tolerance <= loosest):
                settings = choice | {"adi_tolerance": tolerance}
                try:
                    result, error = self._run(settings | {"limit": limit})
                except pbt_mpi.NumericalError as failure:
                    print(f"    {settings}: {str(failure).strip().splitlines()[-1]}", flush=True)
                    break
                print(f"    {settings}: {result.seconds:.2f} s, error {error:.1e}", flush=True)
                trials.append((settings, result, error))
                if error <= SLACK * self._error:
                    limit = min(limit, result.seconds + START_UP)
                # Once the error no longer moves, the truncation limits it.
                if error <= SLACK * self._error or abs(error / previous - 1) < 0.01:
                    break
                previous = error
        goal = SLACK * max(self._error, min((trial[2] for trial in trials), default=0.0))
        matching = [trial for trial in trials if trial[2] <= SLACK * self._error]
        good = matching or [trial for trial in trials if trial[2] <= goal]
        return min(good, key=lambda trial: trial[1].seconds, default=None)

    def _run(self, settings: dict[str, Any]) -> tuple[PeerResult, float]:
        keywords = {key: value for key, value in settings.items() if key != "peer"}
        # Where our basis limits the accuracy, the peer need not keep more states than that takes.
        rtol = max(1e-8, self._error / 4)
        model = self._peers[settings["peer"]](self._matrices, rtol=rtol, **keywords)
        response = [model.C @ np.linalg.solve(s * model.E - model.A, model.B) for s in self._points]
        return model, self._error_of(np.array(response))

    def _error_of(self, response: Array) -> float:
        error, gain = (
            np.linalg.norm(G, 2, (1, 2)).max() for G in (self._full - response, self._full)
        )
        return float(error / gain)
