"""`rulesel verify`."""

from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.calling import Result
from pipelines.workflows.verify import verify


def _show(result: Result, _: Any) -> None:
    for file in (file for file in result["files"] if file["status"] != "ok"):
        path = file["path"].removeprefix(result["folder"] + "/")
        print(f"{file['status']:<10}{path}{': ' * bool(file['detail'])}{file['detail']}")
    counts = ", ".join(f"{count:,} {status}" for status, count in result["counts"].items() if count)
    print(f"Files of the {result['kind']} {result['folder']}: {counts}.")


COMMAND = Command(verify, _show, examples=["dataset", "experiment --json"])
