"""String-to-tree rules (Galley et al. 2004, 2006), with the candidate sets of Braune et al. (2015)."""
