"""`rulesel pack`."""

from pipelines.commands.command import Command
from pipelines.workflows.pack import pack
from rulesel_core.base.machine import format_size

COMMAND = Command(
    pack,
    lambda packed, given: print(f"Wrote {given.out}: {format_size(packed['bytes'])}."),
    examples=["system --out packed"],
    common="out overwrite",
)
