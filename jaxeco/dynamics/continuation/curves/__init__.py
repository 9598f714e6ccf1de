"""The defining systems that continuation follows, and the families of models they lie in."""
