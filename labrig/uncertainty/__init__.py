"""Propagation, Monte Carlo, fitting and rounding after the GUM. It is independent of hydraulics."""
