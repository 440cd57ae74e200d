"""Independent checks of crawler-env: a SciPy reference and rigid-contact models."""
