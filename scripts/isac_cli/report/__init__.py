"""A benchmark's results for people: in the terminal, as a plot, as LaTeX and as one HTML page."""
