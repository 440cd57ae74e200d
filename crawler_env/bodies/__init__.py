"""Builders of bodies and worlds, and the importer of other programs' files."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
