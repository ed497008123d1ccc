"""A bidomain's extracellular potential."""
