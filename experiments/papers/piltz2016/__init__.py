"""Piltz, Veerman, Maini and Porter (2016): a predator whose diet evolves fast."""
