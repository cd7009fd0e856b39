"""The format of a dataset: its manifest, templates and columns, and the reading and writing of its files."""
