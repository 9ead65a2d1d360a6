"""Small seeded systems of every structure, and their transfer functions by dense solves."""

import numpy as np
import scipy.linalg

import pbt_mpi

FREQUENCIES = np.r_[0.0, np.geomspace(1e-2, 1e2, 41)]


class Sample:
    """Dense matrices under the problem file's keys. A pair (X, Y) stands for X + p Y."""

    def __init__(self, markov=None, **matrices):
        self.matrices, self.markov = matrices, markov

    def __getitem__(self, key):
        return self.matrices[key]

    def replace(self, **matrices):
        return Sample(self.markov, **(self.matrices | matrices))

    def problem(self):
        terms = {
            key: [X[0], (X[1], "p")] if isinstance(X, tuple) else X
            for key, X in self.matrices.items()
        }
        varies = any(isinstance(X, tuple) for X in self.matrices.values())
        build = pbt_mpi.Problem.mechanical if "M" in terms else pbt_mpi.Problem.system
        return build(**terms, parameters={"p": [0, 1]} if varies else None)

    def pencil(self, p=0.0):
        """E, A, B and C of the whole system."""
        at = {k: X[0] + p * X[1] if isinstance(X, tuple) else X for k, X in self.matrices.items()}
        B, C, G = at["B"], at["C"], at.get("G")
        if "M" in at:
            one = np.eye(len(B))
            E = scipy.linalg.block_diag(one, at["M"])
            A = np.block([[0 * one, one], [-at["K"], -at["D"]]])
            B, C = np.vstack([0 * B, B]), np.hstack([C, at.get("Cv", 0 * C)])
            force, held = (None, None) if G is None else (np.r_[0 * G, G], np.r_[G, 0 * G])
        else:
            E, A, force, held = at.get("E", np.eye(len(B))), at["A"], G, G
        if G is None:
            return E, A, B, C
        zero = np.zeros((G.shape[1],) * 2)
        B = np.vstack([B, at.get("B2", np.zeros((len(zero), B.shape[1])))])
        C = np.hstack([C, at.get("C2", np.zeros((len(C), len(zero))))])
        return scipy.linalg.block_diag(E, zero), np.block([[A, force], [held.T, zero]]), B, C

    def whole(self):
        first, second = self.pencil(0.0), self.pencil(1.0)
        return Sample(
            self.markov,
            **{
                key: (X, Y - X) if np.any(Y - X) else X
                for key, X, Y in zip("EABC", first, second, strict=True)
            },
        )

    def response(self, p=0.0, frequencies=FREQUENCIES):
        E, A, B, C = self.pencil(p)
        return np.array([C @ np.linalg.solve(1j * w * E - A, B) for w in frequencies])


def sloped(sample, key):
    return sample.replace(**{key: (sample[key], sample[key] / 2)})


def peak(responses):
    return np.linalg.norm(responses, 2, axis=(1, 2)).max()


def require_close(reduced, sample, p=0.0, accuracy=1e-6, frequencies=FREQUENCIES):
    require_within(reduced, sample.response(p, frequencies), frequencies, accuracy)


def require_within(reduced, exact, frequencies, accuracy):
    """The error is small, and within the model's own bound up to the reference's rounding."""
    found = reduced.transfer_function(1j * frequencies).reshape(exact.shape)
    slopes = reduced.details.get("markov_accuracy", [0.0])[1:]
    drift = sum(error * frequencies.max() ** k for k, error in enumerate(slopes, 1))
    error, size = peak(found - exact), peak(exact)
    assert error <= accuracy * size
    assert error <= reduced.error_bound + drift + 1e-11 * size


def definite(rng, n, spread=10.0):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    X = Q @ np.diag(np.geomspace(1, spread, n)) @ Q.T
    return (X + X.T) / 2


def regular(rng, n):
    return definite(rng, n, 3) @ np.linalg.qr(rng.standard_normal((n, n)))[0]


def dissipative(rng, n):
    skew = rng.standard_normal((n, n)) / 3
    return skew - skew.T - definite(rng, n)


def rank_one(rng, n, m):
    u, v = rng.standard_normal((n, 1)), rng.standard_normal((1, m))
    return u @ v / np.linalg.norm(u) / np.linalg.norm(v)


def ode(seed=0, n=12):
    rng = np.random.default_rng(seed)
    B, C = rng.standard_normal((n, 2)), rng.standard_normal((3, n))
    return Sample(E=definite(rng, n, 3), A=dissipative(rng, n), B=B, C=C)


def stokes(seed=0, n=12, q=3, varying=(), improper=True):
    rng = np.random.default_rng([seed, 1])
    shapes = {"G": (n, q), "B2": (q, 2), "C2": (3, q)} if improper else {"G": (n, q)}
    sample = ode(seed, n).replace(**{k: rng.standard_normal(s) for k, s in shapes.items()})
    slopes = {"E": definite(rng, n, 2), "A": dissipative(rng, n)}
    slopes |= {k: rng.standard_normal(sample[k].shape) / 4 for k in (*shapes, "B", "C")}
    return sample.replace(**{key: (sample[key], slopes[key]) for key in varying})


def mechanical(seed=0, n=7, q=2):
    rng = np.random.default_rng(seed)
    M, D, K = definite(rng, n, 3), definite(rng, n, 3) / 2, definite(rng, n)
    sample = Sample(M=M, D=D, K=K, B=rng.standard_normal((n, 2)), C=rng.standard_normal((2, n)))
    return sample.replace(G=rng.standard_normal((n, q))) if q else sample


def index1(seed=0, n=9, q=4, varying=None):
    """Rows and columns are shuffled apart. `varying` names the block with a rank-one slope."""
    rng = np.random.default_rng(seed)
    E = scipy.linalg.block_diag(definite(rng, n, 3), np.zeros((q, q)))
    A, slope = dissipative(rng, n + q), np.zeros_like(E)
    block = slice(None, n) if varying == "A11" else slice(n, None)
    slope[block, block] = rank_one(rng, *slope[block, block].shape) / 2
    shuffle = np.ix_(rng.permutation(n + q), rng.permutation(n + q))
    B, C = rng.standard_normal((n + q, 2)), rng.standard_normal((3, n + q))
    return Sample(E=E[shuffle], A=(A[shuffle], slope[shuffle]) if varying else A[shuffle], B=B, C=C)


def weierstrass(seed, index, projectors=False, n=8, varying=None):
    """W diag(I, N) T and W diag(J, I) T. With p, either J or W changes by rank one."""
    rng = np.random.default_rng([seed, index])
    N = scipy.linalg.block_diag(*(np.eye(k, k=1) for k in (index, index, 1)))
    size = n + len(N)
    W, T = regular(rng, size), regular(rng, size)
    B, C = rng.standard_normal((size, 2)), rng.standard_normal((3, size))
    E = W @ scipy.linalg.block_diag(np.eye(n), N) @ T
    A = W @ scipy.linalg.block_diag(dissipative(rng, n), np.eye(len(N))) @ T
    markov = [-C[:, n:] @ np.linalg.matrix_power(N, k) @ B[n:] for k in range(index)]
    Pl, Pr = W[:, :n] @ np.linalg.inv(W)[:n], np.linalg.inv(T)[:, :n] @ T[:n]
    B = W @ B
    if varying == "J":
        A = A, W[:, :n] @ rank_one(rng, n, n) @ T[:n] / 2
    if varying == "W":
        # U maps the infinite space into the finite one, so (I + pU)⁻¹ = I − pU.
        U = Pl @ rank_one(rng, size, size) @ (np.eye(size) - Pl)
        E, A, B, Pl = (E, U @ E), (A, U @ A), (B, U @ B), (Pl, -U)
    sample = Sample(markov, E=E, A=A, B=B, C=C @ T)
    return sample.replace(Pl=Pl, Pr=Pr) if projectors else sample


def convection(n=60, speed=60.0):
    """Upwind transport with growth along the way: stable, but not dissipative."""
    h = 1 / (n + 1)
    A = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) / h**2
    A += speed * (np.eye(n, k=-1) - np.eye(n)) / h + 3 * speed * np.eye(n)
    x = np.linspace(0, 1, n)
    return Sample(A=A, B=np.exp(-50 * x**2)[:, None], C=np.exp(-50 * (1 - x) ** 2)[None])


def penzl(n=100):
    peaks = [[[-1.0, w], [-w, -1.0]] for w in (100, 200, 400)]
    B = np.r_[np.full(6, 10.0), np.ones(n)][:, None]
    return Sample(A=scipy.linalg.block_diag(*peaks, -np.diag(np.arange(1.0, n + 1))), B=B, C=B.T)


def rescaled(sample, how, seed=0):
    """The same transfer function, with states in units that range over 1e±8."""
    E, A, B, C = sample.pencil()
    columns = np.random.default_rng(seed).permutation(np.geomspace(1e-8, 1e8, len(A)))
    rows = {"similarity": 1 / columns, "congruence": columns, "columns": columns**0}[how][:, None]
    return Sample(E=rows * E * columns, A=rows * A * columns, B=rows * B, C=C * columns)
