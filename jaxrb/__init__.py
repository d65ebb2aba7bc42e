"""Restless bandits in JAX.

The public names are those of `__init__.pyi`. Each is imported on first use, so that the command
line answers at once.
"""

import lazy_loader

from jaxrb import backends

backends.keep_cpu()

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
