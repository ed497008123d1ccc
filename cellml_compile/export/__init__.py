"""Steppers for other programs: Python packages and C sources."""
