"""Nonlinear fits beside SLSQP."""
