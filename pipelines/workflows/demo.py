"""The whole job on the bundled sample, and one example that shows what the model adds."""

from dataclasses import dataclass

from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.run import run
from pipelines.workflows.settings import Path, Writing, setting
from rulesel_core.base import storage
from rulesel_core.base.outputs import in_the_way
from rulesel_core.base.progress import say
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.sample import FOLDER, LANGUAGES
from rulesel_core.sample.showcase import describe_best_example


@dataclass(kw_only=True)
class DemoSettings(Writing):
    out: Path = setting("keep the corpus, the dataset and the model there (default: keep nothing)", metavar="DIR")


@workflow(DemoSettings)
def demo(given: DemoSettings) -> Result:
    """As `run`, with the "example" added."""
    corpus = storage.join(given.out, "corpus")
    _copy_sample(corpus)
    say("The sample is model-written, and far more regular than real text.")
    train, dev, test = (storage.join(corpus, split) for split in SPLITS)
    result = run(train=train, dev=dev, test=test, langs=LANGUAGES, out=given.out, overwrite=given.overwrite)
    result["example"] = describe_best_example(result["dataset"], result["model"])
    return result


def _copy_sample(corpus: str) -> None:
    paths = [path for split in SPLITS for path in FOLDER.glob(f"{split}.*")]
    files = {storage.join(corpus, path.name): path.read_bytes() for path in [FOLDER / "README.md", *paths]}
    missing = [url for url in files if not storage.exists(url)]
    for url in (storage.join(corpus, path.name) for path in paths):
        if url not in missing and storage.read_bytes(url) != files[url]:
            raise in_the_way(url)
    for url in missing:
        storage.write_bytes(url, files[url])
