"""Reads a tissue's configuration, and checks it."""
