"""The choice of engine. Nothing here imports Beam until flags must be checked or a pipeline is run."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

from pipelines.runners.beam_import import import_beam
from rulesel_core.base.errors import UnknownFlag, UsageError

if TYPE_CHECKING:
    from apache_beam import Pipeline
    from apache_beam.runners.runner import PipelineResult

_LOCAL_NAMES = ("direct", "switchingdirect", "bundlebaseddirect", "fnapi")


@dataclass(frozen=True)
class Runner:
    """Threads in this process."""

    flags: tuple[str, ...] = ()
    workers: int = 1
    """How many bundles are expected to run at once."""

    @property
    def is_local(self) -> bool:
        return True

    def check_shared(self, **urls: str) -> None:
        """Refuse places that the workers cannot reach, as in `check_shared(out=..., scratch=...)`."""

    def run(self, build: Callable[["Pipeline"], None]) -> "PipelineResult":
        """Let `build` fill a new pipeline, run it and wait. `build` is the place to import modules that need Beam."""
        import_beam()
        from pipelines.runners.local import run_in_threads

        return run_in_threads(build, list(self.flags), self.workers)


def choose_runner(beam_options: list[str], workers: int) -> Runner:
    """The engine that the flags name, after checking all that can be checked before any work."""
    if not beam_options:
        return Runner((), workers)
    name = ["DirectRunner", *re.findall(r"(?m)^--runner[=\n]([^-].*)$", "\n".join(beam_options))][-1]
    local = name.rsplit(".", 1)[-1].lower().removesuffix("runner") in _LOCAL_NAMES
    import_beam(connectors=not local)
    given, unknown = _parse_flags(beam_options, local)
    if not local:
        from pipelines.runners.cluster import choose_cluster

        return choose_cluster(name, beam_options, unknown, workers)
    if given.direct_running_mode != "in_memory":
        raise UsageError(
            f"--direct_running_mode {given.direct_running_mode} would open ports to the network, and rulesel's "
            "threads already use every core. Leave it out, and set --workers if need be."
        )
    if given.direct_num_workers is not None and given.direct_num_workers < 0:
        raise UsageError(f"--direct_num_workers is {given.direct_num_workers}. Give 1 or more.")
    return Runner(tuple(beam_options), given.direct_num_workers or workers)


def _parse_flags(flags: list[str], local: bool = True) -> tuple[Any, list[str]]:
    """Beam itself only logs a flag that it does not know, and so would run on with a mistyped one of ours."""
    from apache_beam.options.pipeline_options import PipelineOptions, _BeamArgumentParser

    class Refusing(_BeamArgumentParser):
        def error(self, message: str) -> NoReturn:
            raise UsageError(f"{message}. See Beam's documentation of pipeline options.")

    parser = Refusing(add_help=False, allow_abbrev=False)
    for group in {str(group): group for group in PipelineOptions.__subclasses__()}.values():
        group._add_argparse_args(parser)
    parser.set_defaults(direct_num_workers=None)
    given, unknown = parser.parse_known_args(flags)
    engine_flags = []
    for place, word in enumerate(unknown):
        flag = word.split("=")[0]
        close = difflib.get_close_matches(flag, parser._option_string_actions, 1, 0.85)
        # An engine has options of its own, spelled with underscores where ours have hyphens.
        if not local and re.fullmatch("--[a-z0-9]+(_[a-z0-9]+)+", flag) and (given.job_endpoint or not close):
            engine_flags.append(flag)
        elif word.startswith("-") or not place or unknown[place - 1] not in engine_flags:
            remedy = f"Did you mean {close[0]}?" if close else "See --help-all."
            raise UnknownFlag(f"{flag} is not an option of this command or of Beam. {remedy}", flag, bool(close))
    if given.streaming:
        raise UsageError("--streaming does not apply: rulesel's jobs are batch jobs. Leave it out.")
    return given, engine_flags
