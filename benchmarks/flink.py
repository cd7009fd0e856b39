"""`generate` on an isolated local Flink cluster beside the local engine: time, shuffled bytes, and equal rows.

python benchmarks/flink.py --train PREFIX --langs fr-en [--pairs 100000] [--kill]
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import RULESEL, copy_corpus, describe_machine, measure, measure_generate, print_table

from pipelines.runners.flink_api import FlinkApi
from rulesel_core.base import storage
from rulesel_core.base.machine import format_size
from rulesel_core.dataset.manifest import read_manifest, shard_urls

LOCAL_CLUSTER = str(Path(__file__).parents[1] / "deploy/flink/local-cluster")
PARTS = ("Python workers", "TaskManagers", "JobManager", "S3 server")


def control(*words: str) -> str:
    return subprocess.check_output([sys.executable, LOCAL_CLUSTER, *words, "--python", sys.executable], text=True)


def processes() -> dict[str, psutil.Process]:
    return {name: psutil.Process(int(pid)) for name, pid in map(str.split, control("status").splitlines())}


def cpu_seconds(name: str, process: psutil.Process) -> Counter[str]:
    """So far, by part. A worker that has ended counts among its parent's children."""
    spent = Counter[str]()
    own = {"jobmanager": "JobManager", "seaweedfs": "S3 server"}.get(name, "TaskManagers")
    for one in [process, *process.children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            times = one.cpu_times()
            spent[own if one.name() in ("java", "bwrap", "weed") else "Python workers"] += times.user + times.system
            spent["Python workers"] += times.children_user + times.children_system
    return spent


def cluster_seconds() -> Counter[str]:
    return sum((cpu_seconds(*named) for named in processes().items()), Counter())


def last_job(flink: FlinkApi) -> dict[str, Any]:
    jobs = flink.get("jobs/overview")["jobs"]
    return flink.get(f"jobs/{max(jobs, key=lambda job: job['start-time'])['jid']}")


def kill_midway(flink: FlinkApi, finished: threading.Event, lost: Counter[str]) -> None:
    """When the rules are counted and on their way through the shuffle. `lost` gets the victim's CPU time."""
    while not finished.wait(1):
        job = last_job(flink)
        steps = [step for step in job["vertices"] if "Counting rules" in step["name"]]
        if job["state"] == "RUNNING" and steps and all(step["status"] == "FINISHED" for step in steps):
            victim = processes()["taskmanager-1"]
            lost.update(cpu_seconds("taskmanager-1", victim))
            os.killpg(victim.pid, signal.SIGKILL)
            return


def differing_shards(one: str, other: str) -> Iterator[str]:
    manifests = read_manifest(one), read_manifest(other)
    if manifests[0].stats() != manifests[1].stats():
        yield "manifest.json"
    for part in manifests[0].shards:
        for urls in zip(shard_urls(one, manifests[0], part), shard_urls(other, manifests[1], part), strict=True):
            first, second = map(storage.read_bytes, urls)
            if first != second and not pq.read_table(pa.BufferReader(first)).equals(
                pq.read_table(pa.BufferReader(second))
            ):
                yield urls[1]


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
        local, stats = measure_generate([*options, "--workers", "2"], folder / "local")
        rows = [["local", f"{local.seconds:.0f} s", f"{local.cpu_seconds:.0f} s", "1.0", *[""] * (len(PARTS) + 2)]]

        os.environ["RULESEL_FLINK_STATE"] = str(folder / "cluster")
        flags = control("start", "--isolated").split()
        try:
            flink = FlinkApi(next(flag for flag in flags if flag.startswith("--flink_master=")).partition("=")[2])
            for line in (folder / "cluster/s3.env").read_text().splitlines():
                os.environ.update([line.removeprefix("export ").split("=", 1)])
            for number, title in enumerate(["Flink", "Flink, a TaskManager killed"][: 1 + arguments.kill]):
                out, finished, spent = f"s3://rulesel/dataset-{number}", threading.Event(), Counter[str]()
                if number:
                    threading.Thread(target=kill_midway, args=(flink, finished, spent), daemon=True).start()
                before = cluster_seconds()
                run = measure([[*RULESEL, "generate", *options, "--out", out, *flags]], folder / "flink.log")
                finished.set()
                spent = spent + cluster_seconds() - before
                steps = last_job(flink)["vertices"]
                if number and "from state RUNNING to RESTARTING" not in (folder / "cluster/jobmanager.log").read_text():
                    sys.exit("The job ended before a TaskManager could be killed. Use more pairs.")
                if different := list(differing_shards(f"{folder}/local/dataset", out)):
                    sys.exit(f"{title} gave another dataset: {different}")
                shuffled = sum(step["metrics"]["read-bytes"] for step in steps if "GroupReduce" in step["name"])
                total = run.cpu_seconds + spent.total()
                cells = [f"{run.seconds:.0f} s", f"{total:.0f} s", f"{total / local.cpu_seconds:.1f}"]
                rows.append(
                    [title, *cells, *(f"{spent[part]:.0f} s" for part in PARTS), format_size(shuffled), "equal"]
                )
                print(*rows[-1], sep="; ", file=sys.stderr)
        finally:
            control("stop")
    print(f"{stats['sentences']:,} pairs, {stats['splits']['train']['examples']:,} examples; {describe_machine()}\n")
    print_table(["Engine", "Wall time", "CPU time", "Against local", *PARTS, "Shuffled", "Rows"], rows)


if __name__ == "__main__":
    main()
