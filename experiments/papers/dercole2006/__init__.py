"""Dercole, Ferriere, Gragnani and Rinaldi (2006): coevolution of slow-fast populations."""
