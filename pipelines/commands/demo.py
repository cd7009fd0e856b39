"""`rulesel demo`: the whole job on the bundled sample, and one example that shows what the model adds."""

import argparse
import tempfile

from pipelines.commands import run as run_command
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.sample import FOLDER, LANGUAGES
from rulesel_core.sample.showcase import describe_best_example


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", help="keep DIR/corpus, DIR/dataset and DIR/model (default: keep nothing)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace them if they exist")


def run(arguments: argparse.Namespace) -> None:
    if arguments.out is not None:
        _demonstrate(arguments.out, arguments.overwrite)
        return
    say("Working in a temporary folder. To keep the corpus, the dataset and the model: rulesel demo --out demo")
    with tempfile.TemporaryDirectory(prefix="rulesel-demo-") as folder:
        _demonstrate(folder, overwrite=False)


def _demonstrate(out: str, overwrite: bool) -> None:
    corpus = storage.join(out, "corpus")
    _copy_sample(corpus, overwrite)
    say("The sample is model-written, and far more regular than real text.")
    parser = argparse.ArgumentParser()
    parser.set_defaults(beam_options=[])
    run_command.add_arguments(parser)
    words = [f"--{split}={storage.join(corpus, split)}" for split in SPLITS] + [f"--langs={LANGUAGES}", f"--out={out}"]
    run_command.run(parser.parse_args([*words, "--overwrite"] if overwrite else words))
    print("\n" + describe_best_example(storage.join(out, "dataset"), storage.join(out, "model")))


def _copy_sample(corpus: str, overwrite: bool) -> None:
    paths = [FOLDER / "README.md", *(path for split in SPLITS for path in FOLDER.glob(f"{split}.*"))]
    files = {storage.join(corpus, path.name): path.read_bytes() for path in paths}
    for url, content in files.items():
        if not overwrite and storage.exists(url) and storage.read_bytes(url) != content:
            raise UsageError(f"{url} exists and is not the sample's. Choose another --out, or add --overwrite.")
    for url, content in files.items():
        storage.write_bytes(url, content)
