"""Rewriting a step for XLA's CPU compiler. No rewrite changes what is computed."""

from .rewrite import NARROW, Rewriter, compiler_options

__all__ = ["NARROW", "Rewriter", "compiler_options"]
