"""The routes from a problem to a certified solution."""
