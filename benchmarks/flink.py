"""`generate` on the local Flink cluster beside the local engine: time, shuffled bytes, and equal rows.

python benchmarks/flink.py --train PREFIX --langs fr-en [--pairs 100000] [--kill]
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
from measuring import copy_corpus, describe_machine, measure_generate, print_table

from rulesel_core.base.machine import format_size
from rulesel_core.dataset.manifest import read_manifest, shard_urls

LOCAL_CLUSTER = str(Path(__file__).parents[1] / "deploy/flink/local-cluster")


def control(action: str) -> str:
    return subprocess.check_output([sys.executable, LOCAL_CLUSTER, action, "--python", sys.executable], text=True)


def last_job(master: str) -> dict[str, Any]:
    def ask(path: str) -> Any:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{master}/{path}") as reply:
            return json.load(reply)

    jobs = ask("jobs/overview")["jobs"]
    return ask(f"jobs/{max(jobs, key=lambda job: job['start-time'])['jid']}")


def kill_midway(master: str, finished: threading.Event) -> None:
    """When the rules are counted and on their way through the shuffle."""
    while not finished.wait(1):
        job = last_job(master)
        steps = [step for step in job["vertices"] if "Counting rules" in step["name"]]
        if job["state"] == "RUNNING" and steps and all(step["status"] == "FINISHED" for step in steps):
            os.kill(int(dict(map(str.split, control("status").splitlines()))["taskmanager-1"]), signal.SIGKILL)
            return


def differing_shards(one: str, other: str) -> Iterator[str]:
    manifests = read_manifest(one), read_manifest(other)
    for part in manifests[0].shards:
        urls = shard_urls(one, manifests[0], part), shard_urls(other, manifests[1], part)
        for first, second in zip(*urls, strict=True):
            if not pq.read_table(first).equals(pq.read_table(second)):
                yield second


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", required=True, nargs="+", metavar="PREFIX")
    parser.add_argument("--langs", required=True)
    parser.add_argument("--pairs", type=int, help="use only the text and links of so many pairs")
    parser.add_argument("--kill", action="store_true", help="run once more, and kill a TaskManager midway")
    parser.add_argument("--work", help="the folder for temporary files")
    arguments, more = parser.parse_known_args()

    with tempfile.TemporaryDirectory(dir=arguments.work) as name:
        folder, prefixes = Path(name), arguments.train
        if arguments.pairs:
            prefixes = [
                copy_corpus(prefixes, [*arguments.langs.split("-"), "align"], folder / "train", arguments.pairs)
            ]
        options = ["--train", *prefixes, "--langs", arguments.langs, *more]
        local, stats = measure_generate(options, folder / "local")
        rows = [["local", f"{local.seconds:.1f} s", "1.0", "", ""]]

        os.environ["RULESEL_FLINK_STATE"] = str(folder / "cluster")
        flags = control("start").split()
        master = next(flag for flag in flags if flag.startswith("--flink_master=")).partition("=")[2]
        try:
            for number, title in enumerate(["Flink", "Flink, a TaskManager killed"][: 1 + arguments.kill]):
                finished = threading.Event()
                if number:
                    threading.Thread(target=kill_midway, args=(master, finished), daemon=True).start()
                flink, flink_stats = measure_generate([*options, *flags], folder / f"flink{number}")
                finished.set()
                job = last_job(master)
                if number and "from state RUNNING to RESTARTING" not in (folder / "cluster/jobmanager.log").read_text():
                    sys.exit("The job ended before a TaskManager could be killed. Use more pairs.")
                different = list(differing_shards(f"{folder}/local/dataset", f"{folder}/flink{number}/dataset"))
                if different or flink_stats != stats:
                    sys.exit(f"{title} gave another dataset: {different or flink_stats}")
                shuffled = sum(
                    step["metrics"]["read-bytes"] for step in job["vertices"] if "GroupReduce" in step["name"]
                )
                ratio = f"{flink.seconds / local.seconds:.1f}"
                rows.append([title, f"{flink.seconds:.1f} s", ratio, format_size(shuffled), "equal"])
                print(*rows[-1], sep="; ", file=sys.stderr)
        finally:
            control("stop")
    print(f"{stats['sentences']:,} pairs, {stats['splits']['train']['examples']:,} examples; {describe_machine()}\n")
    print_table(["Engine", "Wall time", "Against local", "Shuffled", "Rows"], rows)


if __name__ == "__main__":
    main()
