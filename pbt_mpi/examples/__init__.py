"""Example problems at any size."""

from pbt_mpi.examples.writing import EXAMPLES, write_example

__all__ = ["EXAMPLES", "write_example"]
