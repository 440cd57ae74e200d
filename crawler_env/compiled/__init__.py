"""How the project compiles: numba, its cache, vector lanes and threads. No physics."""
