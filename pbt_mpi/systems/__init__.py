"""The structures of differential-algebraic systems, behind one interface."""
