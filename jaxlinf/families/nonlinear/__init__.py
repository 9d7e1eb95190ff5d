"""Nonlinear fits: a trust region whose steps are linear fits."""
