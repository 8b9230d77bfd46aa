"""From a posterior to a decision: scenarios, value for money, sensitivity and budgets."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
