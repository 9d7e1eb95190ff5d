"""The best polynomial on a whole interval."""
