"""A system in one folder that needs no other."""

from dataclasses import KW_ONLY, dataclass

from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.settings import Path, Writing, setting
from pipelines.workflows.translate import SYSTEM, MovedParts
from rulesel_core.base import storage
from rulesel_core.base.progress import say
from rulesel_core.translation.packing import pack_system
from rulesel_core.translation.system import read_system


@dataclass
class PackSettings(MovedParts, Writing):
    system: Path = setting(SYSTEM, required=True, of_run="system")
    _: KW_ONLY
    out: Path = setting("the folder to write", metavar="DIR", required=True)


@workflow(PackSettings)
def pack(given: PackSettings) -> Result:
    """Copy a tuned system with its rule table, language model and models into the folder `out`.

    That folder translates by itself, wherever it is moved. The result stands for it, and has its size in "bytes".
    """
    system = read_system(given.system).with_parts(given.dataset, given.lm, given.model)
    size = pack_system(system, given.system, given.out, given.overwrite)
    if system.text.spacy:
        say(f"If its models read tags or trees, raw text also needs the spaCy pipeline {system.text.spacy} there.")
    return Result(given.out, {"out": storage.absolute(given.out), "bytes": size})
