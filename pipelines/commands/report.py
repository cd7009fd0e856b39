"""`rulesel report`."""

from pipelines.commands.command import Command
from pipelines.workflows.report import report

COMMAND = Command(report, examples=["dataset model --out report.html"])
