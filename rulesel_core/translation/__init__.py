"""Translation systems: a decoder, its features and language model, and the tuning of their weights."""
