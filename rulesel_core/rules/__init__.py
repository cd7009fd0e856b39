"""What a rule is, how it is extracted, and where it applies."""
