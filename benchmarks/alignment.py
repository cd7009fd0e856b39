"""Alignment error rate (Och and Ney 2003) of `rulesel prepare` beside `eflomal-align`, on the same tokens.

    python benchmarks/alignment.py --gold ../shared/corpora/hansards-gold/all --other ../shared/corpora/europarl/train-1

The gold pairs are aligned together with the first `--pairs` of the other corpus. Both aligners draw random numbers.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rulesel_core.corpus.columns import read_links
from rulesel_core.corpus.lines import each_line, read_blocks
from rulesel_core.corpus.naming import existing
from rulesel_core.corpus.spelling import unescape
from rulesel_core.prepare.symmetrising import Link, grow_diag_final_and, parse_links


def gold_links(lines: list[str], sure_only: bool) -> list[set[Link]]:
    rows = read_links("".join(line + "\n" for line in lines).encode(), sure_only=sure_only).column.to_pylist()
    return [{(link["source"], link["target"]) for link in row} for row in rows]


def error_rate(found: list[set[Link]], gold: list[str]) -> float:
    hits = total = 0
    for links, sure, possible in zip(found, gold_links(gold, True), gold_links(gold, False), strict=True):
        hits += len(links & sure) + len(links & possible)
        total += len(links) + len(sure)
    return 1 - hits / total


def lines_of(name: str, count: int | None = None) -> list[str]:
    return [line.decode() for line in itertools.islice(each_line(read_blocks(existing(name) or name)), count)]


def timed(*command: object) -> float:
    started = time.monotonic()
    subprocess.run([str(word) for word in command], check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gold", required=True, help="a French-English prefix with sure and possible links")
    parser.add_argument("--other", required=True, help="a prefix of more tokenised text")
    parser.add_argument("--pairs", type=int, default=10_000)
    arguments = parser.parse_args()
    gold = lines_of(f"{arguments.gold}.align")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for language in ("fr", "en"):
            own = [line.lower() for line in lines_of(f"{arguments.gold}.{language}")]
            other = [unescape(line) for line in lines_of(f"{arguments.other}.{language}", arguments.pairs)]
            (folder / f"all.{language}").write_text("\n".join(own + other) + "\n", encoding="utf-8")
            (folder / f"other.{language}").write_text("\n".join(other) + "\n", encoding="utf-8")

        def links(file: str) -> list[set[Link]]:
            return [parse_links(line) for line in lines_of(str(folder / file), len(gold))]

        def report(title: str, found: list[set[Link]], seconds: float | None = None) -> None:
            print(
                f"{title:42} AER {error_rate(found, gold):.1%}" + (f"  {seconds:.0f} s" if seconds else ""), flush=True
            )

        eflomal = Path(sys.executable).with_name("eflomal-align")
        seconds = timed(
            eflomal, "-s", folder / "all.fr", "-t", folder / "all.en", "-f", folder / "f", "-r", folder / "r"
        )
        report("eflomal-align, forward", links("f"))
        report("eflomal-align, reverse", links("r"))
        symmetrised = [set(grow_diag_final_and(*both)) for both in zip(links("f"), links("r"), strict=True)]
        report("eflomal-align, grow-diag-final-and", symmetrised, seconds)

        prepare = [sys.executable, "-m", "pipelines", "prepare", "--langs", "fr-en", "--tokenised"]
        prepare += ["--keep-duplicates", "--max-ratio", "200"]
        seconds = timed(*prepare, "--train", folder / "other", "--test", arguments.gold, "--out", folder / "out")
        report("rulesel prepare", links("out/test.align"), seconds)


if __name__ == "__main__":
    main()
