"""A tall matrix that grows by columns."""

import numpy as np
from scipy.linalg.blas import dgemm

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.communicator import Communicator


class Columns:
    """This rank's rows, as the panels that were appended.

    SLEPc's BV would copy the whole as it grows, or else take a message for each panel.
    """

    def __init__(self, comm: Communicator) -> None:
        self._comm, self.panels = comm, list[Array]()

    def append(self, block: Array) -> None:
        self.panels.append(np.array(block, order="F"))

    def dot(self, block: Array) -> Array:
        """Collective. selfᵀ block."""
        parts = [panel.T @ block for panel in self.panels]
        return self._comm.sum(np.vstack([np.zeros((0, block.shape[1])), *parts]))

    def add_to(self, block: Array, weights: Array) -> Array:
        """block + self · weights."""
        total, end = np.array(block, order="F"), 0
        for panel in self.panels if total.size else ():
            start, end = end, end + panel.shape[1]
            dgemm(1.0, panel, weights[start:end], 1.0, total, overwrite_c=True)
        return total
