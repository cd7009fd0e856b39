"""`rulesel demo`."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import Any

from pipelines.commands.command import Command
from pipelines.commands.run import print_run
from pipelines.workflows.calling import Result
from pipelines.workflows.demo import demo
from rulesel_core.base.progress import say


@contextlib.contextmanager
def _with_a_folder(values: dict[str, Any], _: bool) -> Iterator[dict[str, Any]]:
    if "out" in values:
        yield values
        return
    say("Working in a temporary folder. To keep the corpus, the dataset and the model: rulesel demo --out demo")
    with tempfile.TemporaryDirectory(prefix="rulesel-demo-") as folder:
        yield values | {"out": folder}


def _show(result: Result, given: Any) -> None:
    print_run(result, given)
    print("\n" + result["example"])


COMMAND = Command(demo, _show, examples=["--out demo"], completed=_with_a_folder)
