"""A tissue on a regular grid: its domain, and its standard and corrected operators."""
