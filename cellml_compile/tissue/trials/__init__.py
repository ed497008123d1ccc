"""Runs of a lone cell or a short strand, which choose a tissue's settings and check them."""
