"""Evaluate image registration without ground truth.

The names in `__all__` are the public interface, and `__init__.pyi` lists them.
"""

import lazy_loader

__version__ = "0.2.0"

# Imported on first use, so that `regeval --help` does not wait for NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
