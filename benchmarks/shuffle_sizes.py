"""How many bytes each shuffle of `generate` moves, and how large its hottest key is. The same on every engine.

python benchmarks/shuffle_sizes.py --train PREFIX --langs fr-en --pairs 100000 400000
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from measuring import copy_corpus, print_table

from pipelines.generation_run import Request, generate
from pipelines.runners.local import LocalRunner
from rulesel_core.base.machine import format_size, usable_cores
from rulesel_core.corpus.reader import find_corpus


def bucket_sizes(prefix: str, languages: str, out: Path) -> dict[str, Any]:
    """Beam's distribution `bucket_bytes`, for each step that follows a shuffle."""
    found = {}

    class Observed(LocalRunner):
        def run(self, build: Callable[[Any], None]) -> Any:
            result = super().run(build)
            found.update({m.key.step.split("/")[1]: m.committed for m in result.metrics().query()["distributions"]})
            return result

    generate({"train": find_corpus([prefix], languages)}, Request(out=str(out)), Observed(workers=usable_cores()))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", required=True, nargs="+", metavar="PREFIX")
    parser.add_argument("--langs", required=True)
    parser.add_argument("--pairs", required=True, type=int, nargs="+")
    parser.add_argument("--work", help="the folder for temporary files")
    arguments = parser.parse_args()
    rows = []
    for pairs in arguments.pairs:
        with tempfile.TemporaryDirectory(dir=arguments.work) as folder:
            prefix = copy_corpus(arguments.train, [*arguments.langs.split("-"), "align"], Path(folder, "train"), pairs)
            for step, sizes in bucket_sizes(prefix, arguments.langs, Path(folder, "dataset")).items():
                figures = map(format_size, (sizes.sum, sizes.sum / pairs, sizes.mean, sizes.max))
                rows.append([f"{pairs:,}", step, f"{sizes.count:,}", *figures])
    print_table(["Pairs", "Shuffle before", "Keys", "Bytes", "For each pair", "Mean key", "Hottest key"], rows)


if __name__ == "__main__":
    main()
