"""The forces on a basis of positions in one dual norm. All of it is collective."""

import numpy as np

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.basis.images import Scales
from pbt_mpi.basis.keys import Key, by_key, by_name
from pbt_mpi.basis.residuals import Residuals
from pbt_mpi.parameters.affine import Affine
from pbt_mpi.small.pieces import PieceNorm
from pbt_mpi.small.second_order import PORTS, DualNorm, Terms
from pbt_mpi.systems.structures.second_order import SecondOrderStructure


class ForceNorm:
    """In the dual of K̄ or of D̄, as `name` says. `unit` is the error of one arithmetic step."""

    def __init__(self, structure: SecondOrderStructure, name: str, unit: float) -> None:
        terms, proof, self._unit = structure.terms, structure.proof, unit
        norm = structure.second_order_norms[name == "D"]
        form, bounds = (terms.D, proof.dissipation) if name == "D" else (terms.K, proof.stiffness)
        self._pieces, self._center = bounds.pieces, structure.system.center
        shares = self._pieces.shares if self._pieces else {}
        self._residuals = Residuals(norm, unit, [form[c] * share for c, share in shares.items()])
        # A lone term is the norm itself, so U represents its forces.
        self._spared = (name, next(iter(form))) if len(form) == 1 else None
        every = by_key(**terms.named())
        self._ports = {key: X for key, X in every.items() if key[0] in PORTS}
        self._residuals.add(self._ports.items())
        # How far each matrix exceeds the norm, on the diagonal.
        scales, own = Scales(structure.second_order_norms[0]), Scales(norm).whole[norm.matrix.rows]
        self._excess = {
            key: scales.team.largest(scales.dominating_diagonal(X) / own**2)
            for key, X in every.items()
            if key not in self._ports
        }

    def add(self, block: Array, images: dict[Key, Array]) -> None:
        if self._spared:
            vectors = block / self._center.value(self._spared[1])
            self._residuals.add_represented(self._spared, vectors, 1.0)
        self._residuals.add(image for image in images.items() if image[0] != self._spared)

    def coordinates(self, magnitudes: dict[Key, Array]) -> DualNorm[Affine]:
        residuals, slack = self._residuals, dict[Key, Array]()
        amplification = self._unit * (residuals.norm_error / EPS) ** 0.5
        for key, excess in self._excess.items():
            product = amplification * np.sqrt(excess * magnitudes[key][1])
            slack[key] = residuals.missed(key) + product
        for key, port in self._ports.items():
            missed = np.linalg.norm(residuals.missed(key)) + residuals.missed_of_port(np.abs(port))
            slack[key] = np.array(missed)
        found = by_name({key: residuals.coordinates(key) for key in slack})
        return DualNorm(Terms(**found), Terms(**by_name(slack)), residuals.norm_error)

    def pieces(self) -> PieceNorm | None:
        if self._pieces is None:
            return None
        return self._residuals.piece_norm(self._pieces, self._residuals.norm_error)
