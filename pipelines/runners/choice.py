"""The choice of runner. Beam is imported only if there are flags to check."""

import difflib
import re
from typing import Any

from pipelines.runners.beam_import import import_beam
from pipelines.runners.local import LocalRunner
from pipelines.runners.runner import Runner
from rulesel_core.base.errors import UnknownFlag, UsageError

_LOCAL_NAMES = ("direct", "switchingdirect", "bundlebaseddirect", "fnapi")


def choose_runner(beam_options: list[str], workers: int) -> Runner:
    """The runner that the flags name, after checking all that can be checked before any work."""
    if not beam_options:
        return LocalRunner((), workers)
    name = ["DirectRunner", *re.findall(r"(?m)^--runner[=\n]([^-].*)$", "\n".join(beam_options))][-1]
    local = name.rsplit(".", 1)[-1].lower().removesuffix("runner") in _LOCAL_NAMES
    import_beam(connectors=not local)
    given, engine_flags = check_flags(beam_options, local)
    if not local:
        from pipelines.runners.cluster_choice import choose_cluster

        return choose_cluster(name, beam_options, engine_flags, workers)
    mode, threads = given["direct_running_mode"], given["direct_num_workers"]
    if mode != "in_memory":
        raise UsageError(
            f"--direct_running_mode {mode} would open ports to the network, and rulesel's "
            "threads already use every core. Leave it out, and set --workers if need be."
        )
    if threads is not None and threads < 0:
        raise UsageError(f"--direct_num_workers is {threads}. Give 1 or more.")
    return LocalRunner(tuple(beam_options), threads or workers)


def check_flags(flags: list[str], local: bool = True) -> tuple[dict[str, Any], list[str]]:
    """The options' values, and the flags that are left to the engine.

    Beam itself only logs a flag that it does not know, and so would run on with a mistyped one of ours.
    """
    from pipelines.runners.beam_internals import read_flags

    given, unknown, known = read_flags(flags)
    engine_flags = []
    for place, word in enumerate(unknown):
        flag = word.split("=")[0]
        close = difflib.get_close_matches(flag, known, 1, 0.85)
        # An engine has options of its own, spelled with underscores where ours have hyphens.
        if not local and re.fullmatch("--[a-z0-9]+(_[a-z0-9]+)+", flag) and (given["job_endpoint"] or not close):
            engine_flags.append(flag)
        elif word.startswith("-") or not place or unknown[place - 1] not in engine_flags:
            remedy = f"Did you mean {close[0]}?" if close else "See --help-all."
            raise UnknownFlag(f"{flag} is not an option of this command or of Beam. {remedy}", flag, bool(close))
    if given["streaming"]:
        raise UsageError("--streaming does not apply: rulesel's jobs are batch jobs. Leave it out.")
    return given, engine_flags
