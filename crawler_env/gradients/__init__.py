"""Exact derivatives of a rollout. `crawler_env.gradients.torch` offers them to PyTorch."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
