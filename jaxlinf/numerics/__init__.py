"""Arithmetic, control flow and LAPACK, for NumPy and JAX arrays alike."""
