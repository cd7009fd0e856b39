"""Dev accuracy and CPU time of one training pass, against the share of the candidates that it draws.

    python benchmarks/draw_shares.py DATASET --draw softmax:100M softmax:all vw:100M --plot draw.svg

Each run has the default settings for its budget. Times are also given as a multiple of the last run's. The plot needs
matplotlib.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

from measuring import RULESEL, describe_machine, measure, print_table

from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.model.card import read_card


class Point(NamedTuple):
    learner: str
    budget: str
    share: float
    accuracy: float
    cpu_seconds: float


def one_pass(dataset: str, learner: str, budget: str) -> Point:
    with tempfile.TemporaryDirectory(prefix="rulesel-benchmark-") as folder:
        model, options = f"{folder}/model", ["--learner", learner, "--draw", budget, "--passes", "1"]
        measurement = measure([[*RULESEL, "train", dataset, "--out", model, *options]], Path(folder, "log"))
        card = read_card(model)
    share = card.recipe.draw.share if card.recipe.draw else 1
    point = Point(learner, budget, share, card.checks[card.kept].dev_accuracy, measurement.cpu_seconds)
    say(str(point))
    return point


def plot(points: list[Point], most_frequent: float, path: str) -> None:
    from matplotlib import pyplot, ticker

    pyplot.rcParams["svg.fonttype"] = "none"
    figure, axes = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
    for learner in dict.fromkeys(point.learner for point in points):
        shares, accuracies = zip(*sorted((p.share, p.accuracy) for p in points if p.learner == learner), strict=True)
        axes.plot(shares, accuracies, marker="o", label=learner)
    axes.axhline(most_frequent, color="grey", linestyle="--", label="most frequent")
    axes.set(xscale="log", xlabel="Share of the candidates that a pass draws", ylabel="Dev accuracy")
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.yaxis.set_major_formatter(lambda accuracy, _: f"{100 * accuracy:g}%")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    axes.legend(loc="center right", frameon=False)
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", help="a dataset with a dev split")
    parser.add_argument("--draw", nargs="+", required=True, metavar="LEARNER:BUDGET")
    parser.add_argument("--plot", metavar="FILE")
    arguments = parser.parse_args()
    splits = read_manifest(arguments.dataset).splits
    if "dev" not in splits:
        parser.error("the dataset needs a dev split")

    points = [one_pass(arguments.dataset, *run.split(":")) for run in arguments.draw]
    most_frequent = splits["dev"].most_frequent_correct / splits["dev"].ambiguous
    print(f"{describe_machine()}. {splits['train'].candidates:,} candidates; most frequent {most_frequent:.2%}.\n")
    print_table(
        ["Learner", "`--draw`", "Share", "Dev accuracy", "CPU time", "Against the last"],
        [
            [learner, budget, f"{share:.1%}", f"{accuracy:.2%}", f"{cpu:.0f} s", f"{cpu / points[-1].cpu_seconds:.2f}×"]
            for learner, budget, share, accuracy, cpu in points
        ],
    )
    if arguments.plot:
        plot(points, most_frequent, arguments.plot)


if __name__ == "__main__":
    main()
