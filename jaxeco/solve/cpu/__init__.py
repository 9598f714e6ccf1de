"""Rewriting a step for XLA's CPU compiler. No rewrite changes what is computed."""

from .rewrite import Rewriter, compiler_options

__all__ = ["Rewriter", "compiler_options"]
