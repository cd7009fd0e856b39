"""The learners with their defaults, and the recipe that options and a dataset come to."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from rulesel_core.base.errors import UsageError
from rulesel_core.batches.draw import Draw, RowSizes, parse_budget, plan_draw, rare_candidates, split_sizes
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import row_groups
from rulesel_core.features.systems import DEFAULT_SYSTEM, SOURCE_MODELS, System, cut_down, system_for
from rulesel_core.model.card import Recipe
from rulesel_core.model.learner import Learner
from rulesel_core.model.softmax import SoftmaxLearner
from rulesel_core.model.vw import VwLearner

MOST_PASSES = 5
BITS = (10, 30)
LOCAL_BITS = (22, 26)
LARGE = 100_000_000
"""Candidates in a pass. From here on the table of weights grows with the dataset."""


@dataclass(frozen=True)
class LearnerKind:
    """All that the rest of the program knows of a learner."""

    make: Callable[..., Learner]  # from the recipe, the number of workers, a scratch folder and a `PartRunner`
    packed: bool  # see `System.packed`
    on_cluster: bool
    learning_rate: float  # for `rich`
    most_bits: int  # by default, for a global model
    budget: int  # of candidates in a pass, by default
    repeated_candidates: int  # small datasets get as many passes as fit in this
    round_candidates: tuple[int, int]  # fewest and most for one worker between two checks
    microseconds: tuple[float, float, float]  # of one core: a stored example, a drawn one, a drawn candidate
    microseconds_for_words: tuple[float, float, float]


LEARNERS = {
    "vw": LearnerKind(
        VwLearner,
        packed=False,
        on_cluster=True,
        learning_rate=0.16,
        most_bits=25,
        budget=500_000_000,
        repeated_candidates=10_000_000,
        round_candidates=(5_000_000, 100_000_000),
        microseconds=(0.3, 0, 4),
        microseconds_for_words=(3, 0, 4),
    ),
    "softmax": LearnerKind(
        SoftmaxLearner,
        packed=True,
        on_cluster=False,
        learning_rate=0.04,
        most_bits=26,
        budget=2_000_000_000,
        repeated_candidates=200_000_000,
        round_candidates=(8_000_000, 400_000_000),
        microseconds=(0.3, 0.5, 0.04),
        microseconds_for_words=(3, 1, 0.12),
    ),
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
    draw: int | str | None = None

    def __post_init__(self) -> None:
        if self.draw is not None:
            parse_budget(self.draw)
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


def choose_draw(
    options: Options,
    dataset: str,
    manifest: Manifest,
    workers: int,
    at_least: bool = False,
    sizes: RowSizes | None = None,
) -> Draw | None:
    """The default budget, or with `at_least` any, grows if the rare source sides would take more than half of it."""
    budget = LEARNERS[options.learner].budget if options.draw is None else parse_budget(options.draw)
    if budget >= manifest.splits["train"].candidates:
        return None
    sizes = sizes or split_sizes(row_groups(dataset, manifest, "train"), workers)
    if at_least or options.draw is None:
        budget = max(budget, 2 * rare_candidates(sizes))
    return plan_draw(sizes, budget) if budget < manifest.splits["train"].candidates else None


def in_a_pass(draw: Draw | None, manifest: Manifest) -> tuple[int, int]:
    """Examples and candidates."""
    counted = draw or manifest.splits["train"]
    return counted.examples, counted.candidates


def _bits(system: System, kind: LearnerKind, candidates: int) -> int:
    """Local models use more weights, about one for each candidate, and have no shared ones to outweigh a collision."""
    if system.local:
        return min(max(candidates.bit_length(), LOCAL_BITS[0]), LOCAL_BITS[1])
    if candidates < 500_000 or system.binary:
        return 20
    return min(24 + (candidates >= LARGE) + (candidates >= 4 * LARGE), kind.most_bits)


def plain_rate(system: System) -> float:
    return system.learning_rate or 0.04


def choose_recipe(
    options: Options, manifest: Manifest, draw: Draw | None = None, system: System | None = None
) -> Recipe:
    """`system` is that of a model to start from."""
    kind, candidates = LEARNERS[options.learner], max(in_a_pass(draw, manifest)[1], 1)
    # Without dev nothing would notice that further passes do harm.
    passes = min(max(kind.repeated_candidates // candidates, 1), MOST_PASSES) if has_dev(manifest) else 1
    system = system or system_for(options.system, manifest)
    return Recipe(
        system=replace(system, packed=kind.packed),
        learner=options.learner,
        passes=options.passes or passes,
        bits=options.bits or _bits(system, kind, candidates),
        learning_rate=options.learning_rate or (plain_rate(system) if system.paper else kind.learning_rate),
        seed=options.seed,
        draw=draw,
    )


def with_first_defaults(recipe: Recipe, options: Options, manifest: Manifest) -> Recipe:
    """What the same options came to before models of format version 3."""
    if options.draw is not None:
        return recipe
    bits = _bits(recipe.system, LEARNERS[recipe.learner], manifest.splits["train"].candidates)
    bits = options.bits or (bits if recipe.system.local else min(bits, 24))
    return replace(recipe, draw=None, bits=bits, learning_rate=options.learning_rate or plain_rate(recipe.system))


def source_recipe(recipe: Recipe, manifest: Manifest, draw: Draw | None) -> Recipe:
    """For the source model of `recipe`. It has a few hundred weights, so one pass over the matches is plenty."""
    declared = SOURCE_MODELS[str(recipe.system.source_model)]
    system = cut_down(declared, manifest.annotations, manifest.settings.grammar.max_holes)
    system = replace(system, packed=recipe.system.packed, function_words=recipe.system.function_words)
    return replace(recipe, system=system, passes=1, bits=18, draw=draw)


def has_dev(manifest: Manifest) -> bool:
    return "dev" in manifest.splits and manifest.splits["dev"].ambiguous > 0


def seconds_a_pass(learner: str, system: System, draw: Draw | None, manifest: Manifest, workers: int) -> float:
    """Roughly, on the machine of the manual's figures."""
    counts = manifest.splits["train"].examples, *in_a_pass(draw, manifest)
    kind = LEARNERS[learner]
    microseconds = kind.microseconds_for_words if system.of_words else kind.microseconds
    return sum(each * count for each, count in zip(microseconds, counts, strict=True)) / workers / 1e6
