"""Tuning the weights of a translation system, and measuring its translations."""
