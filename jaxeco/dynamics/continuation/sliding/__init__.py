"""What is special to a switching surface: sliding bifurcations, and tangent points."""
