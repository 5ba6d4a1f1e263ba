"""Episodes as text, pictures and a window."""
