"""Where the sides of the rule table match the corpus, and whether a rule is extracted there (Cui et al. 2010)."""
