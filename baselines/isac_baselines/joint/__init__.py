"""Exact solvers over the joint states of a few sources."""
