"""The path of evolution: the canonical equation, with branching, sliding and jumps."""
