"""Tall bases and the small Galerkin systems on them."""
