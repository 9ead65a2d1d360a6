"""A node and one of its degrees of freedom, packed in one integer that sorts by node first."""

import re
from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.spelling import quoted

NODE_LIMIT = 2**31
DOF_LIMIT = 1000  # names are kept above it, as numbers in base 36
_PER_NODE = 2**32
# ANSYS's names for what Abaqus and Nastran call 1 to 6.
_MOTIONS = ("UX", "UY", "UZ", "ROTX", "ROTY", "ROTZ")

# As `Problem.state_labels` gives them.
Labels = tuple[list[int], list[int | str]]


def packed(nodes: Any, dofs: Any) -> Any:
    """For checked integers, or arrays of them."""
    return nodes * _PER_NODE + dofs


def nodes_of(labels: Array) -> Array:
    return labels // _PER_NODE


def label_of(node: object, dof: object) -> int:
    """From a node's number, and the number or name of a degree of freedom."""
    if not re.fullmatch("-?[0-9]{1,10}", str(node)) or abs(int(str(node))) >= NODE_LIMIT:
        raise InputError(f"a node is a whole number below {NODE_LIMIT:,}, not {quoted(node)}")
    name = str(dof).upper()
    if name in _MOTIONS:
        number = _MOTIONS.index(name) + 1
    elif re.fullmatch("[0-9]{1,3}", name):
        number = int(name)
    elif isinstance(dof, str) and re.fullmatch("[A-Z][A-Z0-9]{0,4}", name):
        number = DOF_LIMIT + int(name, 36)
    else:
        raise InputError(
            f"a degree of freedom is a whole number below {DOF_LIMIT} or a name such as UX, "
            f"not {quoted(dof)}"
        )
    return int(packed(int(str(node)), number))


def unpacked(labels: Array) -> Labels:
    """The nodes, and the degrees of freedom."""
    nodes, dofs = (part.tolist() for part in np.divmod(labels, _PER_NODE))
    return nodes, [dof if dof < DOF_LIMIT else np.base_repr(dof - DOF_LIMIT, 36) for dof in dofs]


def named(label: int) -> str:
    (node,), (dof,) = unpacked(np.array([label]))
    return f"node {node}, dof {dof}"
