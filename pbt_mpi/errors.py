"""The errors that users meet, each with its exit status."""


class PbtError(Exception):
    """Base of all errors that pbt-mpi raises on purpose."""

    status = 3


class InputError(PbtError):
    """A file, an option or the installation is wrong."""

    status = 2


class NumericalError(PbtError):
    """The computation failed or did not reach its tolerance."""

    status = 3


class StoppedAtCheckpoint(PbtError):
    """The offline phase stopped on request and can be resumed."""

    status = 75


OUT_OF_MEMORY = (
    "out of memory. Spread the job over more nodes, use fewer --groups so that fewer "
    "factorisations are held at once, loosen the tolerance, or let MUMPS work out of core with "
    "PETSC_OPTIONS='-pbt_mat_mumps_icntl_22 1'"
)
