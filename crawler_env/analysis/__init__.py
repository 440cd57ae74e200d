"""Symmetry, rest states, limit cycles and gaits by design. docs/analysis.md is the guide."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
