"""The exact optimum of one source."""
