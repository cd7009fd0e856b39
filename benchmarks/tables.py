"""Peak memory of reading a table of two sizes in each format, and the time beside the format's bare parser.

    python benchmarks/tables.py ../shared/corpora/europarl/train-1

Each reading is a process of its own. The bare parser chooses no columns and checks nothing.
"""

import argparse
import csv
import json
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import pyarrow as pa
import pyarrow.parquet as pq
from measuring import copy_corpus, describe_machine, measure, print_table

from rulesel_core.base.machine import format_size
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.prepare.raw import find_raw_text

BARE_PARSERS: dict[str, Callable[[Path], Iterable[object]]] = {
    "tsv": lambda path: csv.reader(path.open(newline=""), delimiter="\t"),
    "csv": lambda path: csv.reader(path.open(newline="")),
    "jsonl": lambda path: map(json.loads, path.open()),
    "json": lambda path: json.load(path.open()),
    "parquet": lambda path: (row for batch in pq.ParquetFile(path).iter_batches() for row in batch.to_pylist()),
    "tmx": lambda path: (element.clear() for _, element in ElementTree.iterparse(path)),
    "zip": lambda path: csv.reader(zipfile.Path(path, "c.csv").open(newline="")),
}


def write_tables(prefix: str, languages: list[str]) -> None:
    pairs = list(zip(*(Path(f"{prefix}.{name}").read_text().split("\n")[:-1] for name in languages), strict=True))
    rows = [dict(zip(languages, pair, strict=True)) for pair in pairs]
    for ending, separator in (("tsv", "\t"), ("csv", ",")):
        with open(f"{prefix}.{ending}", "w", newline="") as file:
            csv.writer(file, delimiter=separator).writerows([languages, *pairs])
    Path(f"{prefix}.jsonl").write_text("".join(json.dumps({"translation": row}) + "\n" for row in rows))
    Path(f"{prefix}.json").write_text(json.dumps(rows))
    pq.write_table(pa.table({"translation": rows}), f"{prefix}.parquet")
    variant = '<tuv xml:lang="{}"><seg>{}</seg></tuv>'
    units = ("".join(variant.format(name, escape(text)) for name, text in row.items()) for row in rows)
    Path(f"{prefix}.tmx").write_text("<tmx><body><tu>" + "</tu>\n<tu>".join(units) + "</tu></body></tmx>")
    with zipfile.ZipFile(f"{prefix}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(f"{prefix}.csv", "c.csv")


def compare(corpus: str, languages: list[str], sizes: list[int]) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        log, itself = Path(folder, "log"), [sys.executable, __file__, "--langs", "-".join(languages), "--only"]
        prefixes = [copy_corpus([corpus], languages, Path(folder, str(size)), size) for size in sizes]
        for prefix in prefixes:  # elsewhere, because a child's peak starts at its parent's size
            measure([[*itself, "write", prefix]], log)
        for ending in BARE_PARSERS:
            small, large = (measure([[*itself, "read", f"{prefix}.{ending}"]], log) for prefix in prefixes)
            pairs = int(log.read_text().split()[-1])
            bare = measure([[*itself, "parse", f"{prefixes[1]}.{ending}"]], log)
            memory = map(format_size, (small.peak_memory, large.peak_memory, bare.peak_memory))
            times = f"{large.cpu_seconds:.1f} s", f"{large.cpu_seconds / bare.cpu_seconds:.1f}x"
            rows.append([ending, f"{pairs:,}", *memory, *times])
    print(describe_machine())
    columns = [f"Memory, {size:,}" for size in sizes]
    print_table(["Format", "Pairs read", *columns, "Bare parser's", "CPU time", "Of the bare parser's"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prefix")
    parser.add_argument("--langs", default="fr-en")
    parser.add_argument("--pairs", type=int, nargs=2, default=[40_000, 320_000])
    parser.add_argument("--only", choices=("write", "read", "parse"), help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    source, target = arguments.langs.split("-")

    if arguments.only == "write":
        write_tables(arguments.prefix, [source, target])
    elif arguments.only == "read":
        [text] = find_raw_text([arguments.prefix], (source, target), ReadingOptions())
        print(sum(bool(pair.source and pair.target) for pair in text.pairs()))
    elif arguments.only == "parse":
        print(sum(1 for _ in BARE_PARSERS[Path(arguments.prefix).suffix[1:]](Path(arguments.prefix))))
    else:
        compare(arguments.prefix, [source, target], arguments.pairs)


if __name__ == "__main__":
    main()
