"""Independent checks of crawler-env: a SciPy reference and rigid-contact models.

This folder installs as `crawler_validation`, so its modules import each other relatively.
"""
