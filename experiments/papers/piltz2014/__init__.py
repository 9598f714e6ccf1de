"""Piltz (2014), a thesis on prey switching: chapters 3 and 4, and appendix B."""
