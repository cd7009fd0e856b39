"""Writes the nested rows of a split as Parquet. Everything else is written, and everything is read, by pyarrow.

pyarrow works out the levels of each leaf column afresh, value by value, which is slow for so many columns.
Here the columns of a list share them.
"""
