"""Reduced models and their bounds from a stored basis. Needs neither MPI nor PETSc."""
