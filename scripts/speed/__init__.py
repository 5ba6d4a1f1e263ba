"""The speed benchmark. It is not part of the distribution."""
