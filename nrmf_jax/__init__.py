"""Learned priors of human pose and motion in JAX.

The public surface is `__all__`, with the names that its subpackages and `nrmf_jax.torch` export. All else may change.
"""

import lazy_loader

# The names are listed in __init__.pyi. They are imported on first use, so that the command can start without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("torch")  # It needs an extra.
