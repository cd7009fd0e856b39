"""The label vectors of the rule table (Huck, Hoang and Koehn 2014)."""
