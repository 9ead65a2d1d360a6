"""Balanced truncation of parametric differential-algebraic systems."""

__version__ = "0.1.0"
