"""Where a fast variable rests: the curves, and the points at which their stability changes."""
