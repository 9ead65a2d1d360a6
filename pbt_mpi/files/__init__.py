"""Reading and writing problems, matrices and models."""
