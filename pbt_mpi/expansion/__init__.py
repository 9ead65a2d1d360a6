"""The transfer function of one dissipative ODE as a series, by ADI. See docs/expansion.md."""
