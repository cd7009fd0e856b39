"""The further features that a translation system can have."""
