"""The best rational function, on data or on an interval."""
