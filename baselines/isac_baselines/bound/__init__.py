"""The lower bound on J."""
