"""Solvers, reference policies, bounds and evaluation."""
