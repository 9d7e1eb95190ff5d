"""Exchange steps on a working set of rows, which end at the optimal vertex."""
