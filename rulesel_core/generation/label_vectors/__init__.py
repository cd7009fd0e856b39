"""Syntactic labels as soft information about rules (Huck, Hoang and Koehn 2014)."""
