"""The full and the reduced model side by side."""
