"""A smooth ground for PyBullet, and spring-mass crawlers to simulate, train and analyse on it."""

import lazy_loader

from crawler_env.registration import register_environments as _register_environments
from crawler_env.version import VERSION as _VERSION

__version__ = _VERSION

# Each package lists its public names in `__init__.pyi`, and loads them on first use. So an import
# compiles nothing. Nor can two threads wait for each other, one in a package and one in its module.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_register_environments()
