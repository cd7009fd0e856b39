"""Several files read in step."""

from collections.abc import Mapping

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.formats import Column
from rulesel_core.corpus.lines import Lines


class ParallelLines:
    def __init__(self, columns: Mapping[str, Column]) -> None:
        self._columns = columns
        self._lines = {name: Lines(column.blocks()) for name, column in columns.items()}
        self.count = 0

    def take(self, wanted: int) -> tuple[dict[str, bytes], int]:
        """A block of the same lines from each file, and their number: `wanted`, or fewer at the end."""
        taken = {name: lines.take(wanted) for name, lines in self._lines.items()}
        count = min(found for name, (_, found) in taken.items() if not self._columns[name].is_numbered)
        blocks = {}
        for name, (block, found) in taken.items():
            if found > count:
                *kept, spare = block.split(b"\n", count)
                self._allow_only_blank_lines(name, spare)
                block = b"".join(line + b"\n" for line in kept)
            blocks[name] = block + b"\n" * (count - found)
        self.count += count
        return blocks, count

    def _allow_only_blank_lines(self, name: str, spare: bytes) -> None:
        """Editors leave blank lines at the end of a file; anything else past the other files' end is an error."""
        while spare and not spare.strip(b" \t\n"):
            spare = self._lines[name].take(1000)[0]
        if not spare:
            return
        for lines in self._lines.values():
            while lines.take(1000)[1]:
                pass
        counts = (
            f"{column.url} has {self._lines[name].count:,} {column.unit}s" for name, column in self._columns.items()
        )
        raise UsageError(
            f"The files differ in length: {', '.join(dict.fromkeys(counts))}. "
            "Each must have one line for every pair; look for a lost, added or split line."
        )

    def __enter__(self) -> "ParallelLines":
        return self

    def __exit__(self, *_: object) -> None:
        for lines in self._lines.values():
            lines.close()
