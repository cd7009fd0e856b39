"""The rule table and the examples of a string-to-tree grammar, with the candidate sets of Braune et al. (2015)."""
