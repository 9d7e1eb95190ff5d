"""Derivatives of a fit, from the equations that hold at its solution."""
