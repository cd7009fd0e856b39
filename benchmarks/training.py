"""Compare `rulesel train` with one Vowpal Wabbit process that reads a fully shuffled `export --format vw`.

Each makes one pass over all examples, with the same features and table size. VW starts without our initial squared
gradients, so it gets the smaller step that suits that. rulesel is timed from start-up to exit, with its dev checks and
checkpoints; VW's time leaves out the export and the shuffle. The export takes about 400 bytes for each candidate, in
memory while it is shuffled and then on disk.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from measuring import RULESEL, Measurement, describe_machine, measure, print_table

from rulesel_core.base.machine import format_size
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import Manifest, read_manifest
from rulesel_core.features.vw_text import VW_OPTIONS
from rulesel_core.model.recipes import LEARNERS, Options, choose_recipe, plain_rate

VW = [sys.executable, "-m", "vowpalwabbit", "--quiet"]


def export(dataset: str, system: str, split: str, out: Path) -> None:
    """Write a split's examples in random order."""
    options = ["--format", "vw", "--system", system, "--split", split, "--out", str(out)]
    subprocess.run([*RULESEL, "export", dataset, *options], check=True, capture_output=True)
    text = memoryview(out.read_bytes())
    cuts = np.fromiter((0, *(blank.end() for blank in re.finditer(b"\n\n", text))), np.int64)
    with open(out, "wb") as file:
        file.writelines(text[cuts[i] : cuts[i + 1]] for i in np.random.default_rng(0).permutation(len(cuts) - 1))


def vw_accuracy(examples: Path, predictions: Path) -> float:
    """From VW's own costs, with none of rulesel's scoring."""
    predicted = (line for line in predictions.read_text().split() if not line.startswith("0:"))  # a shared line
    right = []
    for example in examples.read_bytes().split(b"\n\n")[:-1]:
        correct = [line.split(b" ", 1)[0].endswith(b":0") for line in example.split(b"\n")[1:]]
        costs = [float(next(predicted).split(":")[1]) for _ in correct]
        if len(correct) > 1:
            right.append(correct[costs.index(min(costs))])
    return sum(right) / len(right)


def plain_vw(dataset: str, manifest: Manifest, system: str, folder: Path) -> tuple[Measurement, float]:
    train, dev, model, costs = (folder / name for name in ("train", "dev", "model.vw", "costs"))
    with ProcessPoolExecutor(1) as pool:  # or the system would count the export's memory as that of later children
        pool.submit(export, dataset, system, "train", train).result()
    recipe = choose_recipe(Options(system=system), manifest)
    options = ["--hash", "all", "--holdout_off", "--adaptive", "--invariant"]
    options += ["-b", str(recipe.bits), "-l", str(plain_rate(recipe.system))]
    measurement = measure([[*VW, *VW_OPTIONS, *options, "-d", train, "-f", model]], folder / "log")
    train.unlink()
    export(dataset, system, "dev", dev)
    subprocess.run([*VW, "-t", "-i", model, "-d", dev, "-r", costs], check=True)
    return measurement, vw_accuracy(dev, costs)


def rulesel(dataset: str, system: str, learner: str, folder: Path) -> tuple[Measurement, float]:
    model = folder / learner
    options = ["--system", system, "--learner", learner, "--passes", "1", "--draw", "all"]
    measurement = measure([[*RULESEL, "train", dataset, "--out", model, *options]], folder / "log")
    # The last check rather than the best, since plain VW has no choice either.
    return measurement, json.loads((model / "model.json").read_text())["checks"][-1]["dev_accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", help="a dataset with a dev split")
    parser.add_argument("--system", default=Options.system, help="default: %(default)s")
    parser.add_argument("--scratch", help="where to work")
    arguments = parser.parse_args()
    manifest = read_manifest(arguments.dataset)
    if "dev" not in manifest.splits:
        parser.error("the dataset needs a dev split")

    results = {}
    with tempfile.TemporaryDirectory(prefix="rulesel-benchmark-", dir=arguments.scratch) as name:
        for learner in LEARNERS:
            say(f"rulesel train --learner {learner}")
            results[f"`--learner {learner}`"] = rulesel(arguments.dataset, arguments.system, learner, Path(name))
        say("one VW process")
        peer = plain_vw(arguments.dataset, manifest, arguments.system, Path(name))

    candidates, dev = manifest.splits["train"].candidates, manifest.splits["dev"]
    print(f"{describe_machine()}. {arguments.system}, {candidates:,} candidates.")
    print(f"Most-frequent dev accuracy: {dev.most_frequent_correct / dev.ambiguous:.2%}.\n")
    print_table(
        ["Trainer", "Wall time", "Candidates a second", "Speed", "Dev accuracy", "Peak memory"],
        [
            [
                trainer,
                f"{measurement.seconds:.1f} s",
                f"{candidates / measurement.seconds:,.0f}",
                f"{peer[0].seconds / measurement.seconds:.2f}×",
                f"{accuracy:.2%}",
                format_size(measurement.peak_memory),
            ]
            for trainer, (measurement, accuracy) in {"One VW process": peer, **results}.items()
        ],
    )


if __name__ == "__main__":
    main()
