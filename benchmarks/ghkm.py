"""Time Moses' `extract-ghkm` and rulesel's string-to-tree extraction on one corpus, in one run, on one core.

The job is the same, and each is timed from start-up to exit: read the source text, the target trees and the links from
uncompressed files, and write every occurrence as a line of text with both sides, their labels and the links, once with
the source side first and once with the target side first. Each has its own spelling of trees and rules. Afterwards
the rules of the first pairs are compared, and the number of all lines.
"""

import argparse
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.sax.saxutils import escape, unescape

import pyarrow as pa

from rulesel_core.base.machine import keep_freed_memory
from rulesel_core.corpus.reader import PairReader, find_corpus
from rulesel_core.rules.ghkm.extraction import joined
from rulesel_core.rules.grammar import GhkmGrammar, Settings
from rulesel_core.rules.occurrences import every_occurrence
from rulesel_core.rules.sides import parse_side

COMPARED_PAIRS = 1000
_ENTITIES = {'"': "&quot;", "|": "&#124;", "[": "&#91;", "]": "&#93;"}


def read_pairs(prefix: str, languages: str) -> Iterator[pa.RecordBatch]:
    return iter(PairReader(find_corpus(prefix, languages), trees_required=True))


def extract(prefix: str, languages: str, out: str) -> None:
    """Our half of the job."""
    keep_freed_memory()
    with open(out, "wb") as direct, open(f"{out}.inv", "wb") as inverse:
        for pairs in read_pairs(prefix, languages):
            for found in every_occurrence(pa.table(pairs), Settings(GhkmGrammar())):
                sides = found["source_key"], found["target_key"]
                for file, order in ((direct, sides), (inverse, sides[::-1])):
                    file.write(joined([*order, found["links"]], b"\t", b"\n").buffers()[2])


def write_for_moses(prefix: str, languages: str, copy: Path) -> tuple[list[str], int]:
    """The usable pairs, with trees in Moses' XML. Gives the files in the order of its arguments, and their length."""
    lines: dict[str, list[str]] = {"trees": [], "source": [], "align": []}
    for pair in (pair for batch in read_pairs(prefix, languages) for pair in batch.to_pylist()):
        parts = [escape(word, _ENTITIES) for word in pair["target"]]
        for node in pair["target_tree"]:
            parts[node["start"]] = f'<tree label="{escape(node["label"], _ENTITIES)}"> {parts[node["start"]]}'
            parts[node["end"] - 1] += " </tree>"
        lines["trees"].append(" ".join(parts))
        lines["source"].append(" ".join(escape(word, _ENTITIES) for word in pair["source"]))
        lines["align"].append(" ".join(f"{link['source']}-{link['target']}" for link in pair["links"]))
    for name, text in lines.items():
        Path(f"{copy}.{name}").write_text("".join(line + "\n" for line in text), encoding="utf-8")
    return [f"{copy}.{name}" for name in lines], len(lines["source"])


def our_rule(line: str) -> tuple[str, str, frozenset[str]]:
    source, hole_labels, target, label, links = line.split("\t")
    labels = hole_labels.split(" ")
    sides = [
        " ".join(f"[X][{labels[symbol - 1]}]" if isinstance(symbol, int) else symbol for symbol in parse_side(side))
        for side in (source, target)
    ]
    return f"{sides[0]} [X]", f"{sides[1]} [{label}]", frozenset(links.split())


def moses_rule(line: str) -> tuple[str, str, frozenset[str]]:
    source, target, links = line.split(" ||| ")[:3]
    entities = {entity: character for character, entity in _ENTITIES.items()}
    return unescape(source, entities), unescape(target, entities), frozenset(links.split())


def check_same_rules(ours: Path, theirs: Path, first_lines: int) -> int:
    """Gives the number of lines."""
    totals, firsts = [], []
    for path, rule in ((ours, our_rule), (theirs, moses_rule)):
        with open(path, "rb") as file:
            firsts.append(Counter(rule(next(file).decode()) for _ in range(first_lines)))
            totals.append(first_lines + sum(1 for _ in file))
    if totals[0] != totals[1] or firsts[0] != firsts[1]:
        sys.exit(
            f"The rules differ: {totals[0]:,} and {totals[1]:,} lines; only ours: {list(firsts[0] - firsts[1])[:3]}"
        )
    return totals[0]


def compare(arguments: argparse.Namespace, folder: Path) -> None:
    # Not at the top, where the timed process would load it too.
    from measuring import (
        copy_corpus,
        describe_machine,
        measure,
        measure_generate,
        median_run,
        on_cores,
        print_table,
    )

    languages = arguments.langs
    source, target = languages.split("-")
    prefix = copy_corpus(
        arguments.prefixes, [source, target, "align", f"{target}.trees"], folder / "corpus", arguments.pairs
    )
    files, pairs = write_for_moses(prefix, languages, folder / "corpus-moses")
    moses, ours = folder / "moses" / "extract", folder / "rulesel" / "extract"
    commands = {
        moses: [arguments.programs / "extract-ghkm", *files, moses],
        ours: [sys.executable, __file__, "--extract", prefix, languages, ours],
    }
    runs: dict[Path, list] = {moses: [], ours: []}
    with on_cores(1):
        for _ in range(arguments.runs):
            for out, command in commands.items():
                out.parent.mkdir(exist_ok=True)
                for old in out.parent.iterdir():
                    old.unlink()
                runs[out].append(measure([command], folder / "log", [out.parent]))
        rows = {"Moses `extract-ghkm`": median_run(runs[moses]), "rulesel, the same job": median_run(runs[ours])}
        if arguments.generate:
            flags = ["--train", prefix, "--langs", languages, "--grammar", "ghkm"]
            rows["`rulesel generate`: the scored table and all examples"] = measure_generate(flags, folder / "whole")[0]
    first = pa.table(next(read_pairs(prefix, languages))).slice(0, COMPARED_PAIRS)
    lines = check_same_rules(ours, moses, sum(map(len, every_occurrence(first, Settings(GhkmGrammar())))))

    print(f"{pairs:,} pairs, {lines:,} occurrences; one core of {describe_machine()}\n")
    cells = [[name, *run.cells()[:2], run.cells()[3]] for name, run in rows.items()]
    print_table(["Program", "Wall time", "CPU time", "Peak disk"], cells)
    slow, fast = list(rows.values())[:2]
    print(
        f"Extraction is {slow.seconds / fast.seconds:.1f} times as fast, "
        f"and {slow.cpu_seconds / fast.cpu_seconds:.1f} times by CPU time."
    )


def main() -> None:
    if sys.argv[1:2] == ["--extract"]:
        extract(*sys.argv[2:])
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", type=Path, metavar="MOSES_PROGRAMS", help="the folder with extract-ghkm")
    parser.add_argument("prefixes", nargs="+", metavar="PREFIX", help="a corpus with target trees")
    parser.add_argument("--langs", default="fr-en")
    parser.add_argument("--pairs", type=int, help="use only the first so many")
    parser.add_argument("--runs", type=int, default=3, help="report the median of so many (default: %(default)s)")
    parser.add_argument("--generate", action="store_true", help="also time the whole of rulesel generate")
    parser.add_argument("--scratch", help="(default: the system's temporary folder)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        compare(arguments, Path(folder))


if __name__ == "__main__":
    main()
