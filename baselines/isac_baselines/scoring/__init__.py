"""The cost of any policy: exact, simulated, or metered in its owner's loop."""
