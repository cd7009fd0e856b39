"""The extraction of string-to-tree rules (Galley et al. 2004, 2006)."""
