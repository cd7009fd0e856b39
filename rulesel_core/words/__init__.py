"""The examples of the system `words`: one choice for each source word (Mauser et al. 2009; Devlin et al. 2014)."""
