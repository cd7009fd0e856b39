"""Keeps programs working that import `choose_runner` from here, as the manual of version 0.1.0 teaches."""

from pipelines.runners.choice import choose_runner

__all__ = ["choose_runner"]
