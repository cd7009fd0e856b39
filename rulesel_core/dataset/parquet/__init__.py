"""Writes the nested rows of a split as Parquet, and reads chosen examples back. pyarrow does all else.

pyarrow works out the levels of each leaf column afresh, value by value, which is slow for so many columns. Here the
columns of a list share them. And pyarrow decodes a column of a row group whole, even when training draws a few values.
"""
