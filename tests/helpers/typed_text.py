"""The sample's lines, and how somebody would have typed them."""

from pathlib import Path


def lines_of(path):
    return Path(path).read_text(encoding="utf-8").splitlines()


def as_typed(line):
    return line.replace(" .", ".").replace(" ,", ",").replace("' ", "'").replace(" 's", "'s").capitalize()
