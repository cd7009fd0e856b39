"""The tests mirror the source. What several of them share is in `helpers` and `conftest.py`."""
