"""What holds for the paper's model alone."""
