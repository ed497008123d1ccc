"""Searches by trial runs, for a method, a step, a partition, groups or reductions. `settle.py` calls them."""
