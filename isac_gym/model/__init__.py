"""The model as data: the transition rule, and the table that solvers see."""
