"""A model's mathematics in sympy: for users, and as the judge of the graph. No build imports it."""
