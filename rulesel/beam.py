"""The transforms, and what they need, for a Beam pipeline of your own. See `docs/beam-library.md`."""

from pipelines.generate import GenerateExamples
from pipelines.runners.choice import choose_runner
from rulesel_core.corpus.files import find_corpus
from rulesel_core.corpus.pairs import PAIR_SCHEMA
from rulesel_core.generation.job import Job
from rulesel_core.generation.shards import store_shard, take_in
from rulesel_core.rules.grammar import GRAMMARS, Settings

__all__ = [
    "GRAMMARS",
    "PAIR_SCHEMA",
    "GenerateExamples",
    "Job",
    "Settings",
    "choose_runner",
    "find_corpus",
    "store_shard",
    "take_in",
]
