"""Checks on input, optional dependencies and moved modules: nothing about the model."""
