"""The entry points: each a signature, a docstring and a few calls."""
