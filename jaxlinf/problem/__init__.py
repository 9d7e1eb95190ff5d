"""A fit as the solvers see it: weighted rows, constraints, and their conditioning."""
