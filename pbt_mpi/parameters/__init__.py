"""The parameter domain and the coefficients that depend on it."""
