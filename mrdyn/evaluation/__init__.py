"""Score networks and the baselines on held-out subjects, as `mrdyn-evaluate` does."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
