"""`Dataset.by_sentence` beside shuffled `flat` on one core: the wait for the first batch, the rate and the memory.

python benchmarks/by_sentence.py DATASET [--candidates 200000000]

Each reader runs in a process of its own, and stops after so many candidates. Times are CPU seconds.
"""

import argparse
import multiprocessing
import resource
import time

import pyarrow as pa
from measuring import describe_machine, print_table

import rulesel


def measure(url, reader, wanted):
    pa.set_cpu_count(1)
    started, first, streamed = time.process_time(), None, 0
    batches = getattr(rulesel.Dataset(url), reader)("train", seed=0)
    opened = time.process_time()
    for batch in batches:
        first = first or time.process_time() - started
        streamed += len(getattr(batch, "candidates", batch))
        if streamed >= wanted:
            break
    return first, streamed / (time.process_time() - opened), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("--candidates", type=int, default=200_000_000)
    arguments = parser.parse_args()
    print(describe_machine())
    measured = {}
    for reader in ("flat", "by_sentence"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            measured[reader] = pool.apply(measure, (arguments.dataset, reader, arguments.candidates))
    rows = [
        [name, f"{first:.1f} s", f"{rate / 1e6:.2f}", f"{rate / measured['flat'][1]:.2f}", f"{peak / 1e9:.1f} GB"]
        for name, (first, rate, peak) in measured.items()
    ]
    print_table(["Reader", "First batch", "Million candidates a second", "Against flat", "Peak memory"], rows)


if __name__ == "__main__":
    main()
