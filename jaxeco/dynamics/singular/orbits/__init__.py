"""Singular orbits: between the two edges of a fraction, or along branches with folds."""
