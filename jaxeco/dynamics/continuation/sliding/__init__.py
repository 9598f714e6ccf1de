"""The bifurcations of cycles that are special to a switching surface."""
