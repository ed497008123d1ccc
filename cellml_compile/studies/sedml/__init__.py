"""Runs what a SED-ML file asks for: its tasks, and from their results its data generators and tables."""
