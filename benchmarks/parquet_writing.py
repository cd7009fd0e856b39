"""CPU time of rulesel's Parquet writer, beside pyarrow's, on the row groups of a hierarchical dataset.

    python benchmarks/parquet_writing.py DATASET

Both get the same batches, with their strings in dictionaries as `generate` has them, and write to memory with the
same compression. They take turns, and each time is the median of the turns.
"""

import argparse
import statistics
import time

import pyarrow as pa
from measuring import describe_machine, print_table

from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.reader import read_row_group, row_groups
from rulesel_core.dataset.writer import write_row_groups, write_rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("--row-groups", type=int, default=30)
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()

    groups = row_groups(arguments.dataset, read_manifest(arguments.dataset), "train")[: arguments.row_groups]
    batches: list[pa.RecordBatch] = [read_row_group(group, dictionaries=True) for group in groups]
    writers = {"rulesel": write_rows, "pyarrow": write_row_groups}
    seconds: dict[str, list[float]] = {name: [] for name in writers}
    sizes = {}
    for _ in range(arguments.turns):
        for name, write in writers.items():
            started = time.process_time()
            sizes[name] = write("memory://benchmark", name, iter(batches)).bytes
            seconds[name].append(time.process_time() - started)

    medians = {name: statistics.median(times) for name, times in seconds.items()}
    print(describe_machine())
    print(f"{sum(group.examples for group in groups):,} examples in {len(groups)} row groups")
    print_table(
        ["Writer", "CPU time", "Against rulesel", "Size"],
        [
            [name, f"{median:.2f} s", f"{median / medians['rulesel']:.1f}", f"{sizes[name] / 1e6:.1f} MB"]
            for name, median in medians.items()
        ],
    )


if __name__ == "__main__":
    main()
