"""Training, and trained policies. Only `make_sb3_env` needs PyTorch, from the `train` extra."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
