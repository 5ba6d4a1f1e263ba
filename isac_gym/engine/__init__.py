"""Batches, actions, the budget, chance and their kernels. Importing the folder loads no numba."""
