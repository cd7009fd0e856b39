"""Hierarchical rules (Chiang 2007): their extraction, counts and scores."""
