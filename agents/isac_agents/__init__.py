"""Training, saved runs and the benchmark runner."""
