"""An HTTP/JSON server for online reductions."""

from pbt_mpi.server.lifecycle import serve

__all__ = ["serve"]
