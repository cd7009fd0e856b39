"""A dataset as batches for other trainers."""
