"""A chart decoder for the rule tables, with rule selection models as log-linear features."""
