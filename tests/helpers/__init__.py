"""Oracles, small corpora and stand-ins that the tests share."""

from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
