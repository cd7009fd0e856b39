"""Each learner's defaults, and the recipe that options and a dataset come to."""

from dataclasses import dataclass, replace

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.features.systems import DEFAULT_SYSTEM, SOURCE_MODELS, System, cut_down, system_for
from rulesel_core.model.card import Recipe

MOST_PASSES = 5
BITS = (10, 30)
LOCAL_BITS = (22, 26)


@dataclass(frozen=True)
class Habits:
    learning_rate: float
    microseconds: tuple[float, float]  # roughly, of one core, for an example and for a candidate
    candidates_by_default: int  # small datasets get as many passes as fit in this
    round_candidates: tuple[int, int]  # fewest and most for one worker between two checks


LEARNERS = {
    "vw": Habits(0.04, (0, 5), 10_000_000, (5_000_000, 100_000_000)),
    "softmax": Habits(0.04, (2.2, 0.03), 200_000_000, (8_000_000, 400_000_000)),
}
DEFAULT_LEARNER = "vw"


@dataclass(frozen=True)
class Options:
    """What a user may ask for. None leaves it to the learner and the dataset's size."""

    system: str = DEFAULT_SYSTEM
    learner: str = DEFAULT_LEARNER
    passes: int | None = None
    bits: int | None = None
    learning_rate: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.learner not in LEARNERS:
            raise UsageError(f"--learner is {self.learner!r}. Choose {' or '.join(LEARNERS)}.")
        if self.passes is not None and self.passes < 1:
            raise UsageError(f"--passes is {self.passes}. Give 1 or more.")
        if self.bits is not None and not BITS[0] <= self.bits <= BITS[1]:
            raise UsageError(f"--bits is {self.bits}. Give a number from {BITS[0]} to {BITS[1]}.")
        if self.learning_rate is not None and not 0 < self.learning_rate <= 100:
            raise UsageError(f"--learning-rate is {self.learning_rate}. Give a number above 0 and at most 100.")
        if self.seed < 0:
            raise UsageError(f"--seed is {self.seed}. Give 0 or more.")


def training_candidates(manifest: Manifest) -> int:
    return manifest.splits["train"].cost0 + manifest.splits["train"].cost1


def _bits(system: System, candidates: int) -> int:
    """Local models use more weights, about one for each candidate, and have no shared ones to outweigh a collision."""
    if system.local:
        return min(max(candidates.bit_length(), LOCAL_BITS[0]), LOCAL_BITS[1])
    return 20 if candidates < 500_000 or system.binary else 24


def choose_recipe(options: Options, manifest: Manifest) -> Recipe:
    habits, candidates = LEARNERS[options.learner], max(training_candidates(manifest), 1)
    # Without dev nothing would notice that further passes do harm.
    passes = min(max(habits.candidates_by_default // candidates, 1), MOST_PASSES) if has_dev(manifest) else 1
    system = system_for(options.system, manifest)
    return Recipe(
        system=replace(system, packed=options.learner == "softmax"),
        learner=options.learner,
        passes=options.passes or passes,
        bits=options.bits or _bits(system, candidates),
        learning_rate=options.learning_rate or system.learning_rate or habits.learning_rate,
        seed=options.seed,
    )


def source_recipe(recipe: Recipe, manifest: Manifest) -> Recipe:
    """For the source model of `recipe`. It has a few hundred weights, so one pass over the matches is plenty."""
    declared = SOURCE_MODELS[str(recipe.system.source_model)]
    system = cut_down(declared, manifest.annotations, manifest.settings.grammar.max_holes)
    system = replace(system, packed=recipe.system.packed, function_words=recipe.system.function_words)
    return replace(recipe, system=system, passes=1, bits=18)


def has_dev(manifest: Manifest) -> bool:
    return "dev" in manifest.splits and manifest.splits["dev"].ambiguous > 0


def hours_a_pass(learner: str, manifest: Manifest, workers: int) -> float:
    example, candidate = LEARNERS[learner].microseconds
    return (example * manifest.splits["train"].examples + candidate * training_candidates(manifest)) / workers / 3.6e9
