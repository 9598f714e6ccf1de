"""Geritz, Kisdi and Yan (2007), the supplement: evolution of a predator that can cycle."""
