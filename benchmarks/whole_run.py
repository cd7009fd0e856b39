"""Time `rulesel run` with default settings, from a corpus to a trained and evaluated model.

All flags go to `rulesel run`. Each part's time is also given as a multiple of the time for generating the dataset,
which changes less from one machine or day to another.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

from measuring import MEASUREMENT_HEADINGS, RULESEL, describe_machine, measure, print_table

from rulesel_core.model.card import read_card


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", required=True, type=Path, help="a new folder for the run, which is kept")
    arguments, flags = parser.parse_known_args()
    out = arguments.out
    if out.exists():
        parser.error(f"{out} exists, so the run would not start from the beginning")

    started = time.time()
    whole = measure([[*RULESEL, "run", *flags, "--out", out]], out.with_name(out.name + ".log"), [out])
    generated, trained = (
        (out / name).stat().st_mtime - started for name in ("dataset/manifest.json", "model/model.json")
    )
    card = read_card(str(out / "model"))
    print(f"{describe_machine()}.")
    print(f"A pass has {card.recipe.draw.describe() if card.recipe.draw else 'every example'}.\n")
    print_table(MEASUREMENT_HEADINGS, [whole.cells()])
    parts = {
        "Generating": generated,
        "Training": trained - generated,
        "Evaluating and the report": whole.seconds - trained,
        "All": whole.seconds,
    }
    rows = [[part, f"{seconds:.0f} s", f"{seconds / generated:.2f}×"] for part, seconds in parts.items()]
    print_table(["Part", "Wall time", "Against generating"], rows)
    for split in json.loads((out / "dataset/manifest.json").read_text())["splits"].keys() - {"train"}:
        result = json.loads(subprocess.check_output([*RULESEL, "evaluate", out, "--split", split, "--json", "--quiet"]))
        print(f"{split}: {result['accuracy']:.2%}, most frequent {result['most_frequent_accuracy']:.2%}")


if __name__ == "__main__":
    main()
