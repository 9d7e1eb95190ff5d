"""Outer loops whose steps are linear fits."""
