"""Projected ADI, its shifts, and the Smith iteration."""
