"""How we compile: NumPy-like functions are traced into vector code, and numba does the rest."""
