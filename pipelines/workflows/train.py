"""From a dataset to a model."""

from dataclasses import KW_ONLY, asdict, dataclass

from pipelines.runners.choice import choose_runner
from pipelines.runners.runner import Runner
from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.settings import Amount, OnBeam, OptionalPath, Path, SettingGroup, Writing, setting
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.limits import out_of_memory
from rulesel_core.base.machine import format_size, usable_memory
from rulesel_core.base.progress import say
from rulesel_core.features.systems import SYSTEMS
from rulesel_core.model.recipes import LEARNERS, MOST_PASSES, Options
from rulesel_core.model.start import Start
from rulesel_core.model.training import train_model
from rulesel_core.model.vw import PartRunner


@dataclass(kw_only=True)
class Learning(SettingGroup):
    """Training."""

    learner: str = setting(
        "Vowpal Wabbit as in the paper, or a much faster exact softmax", Options.learner, choices=LEARNERS
    )
    passes: int | None = setting(f"most passes over the examples (default: 1 to {MOST_PASSES}, by size)")
    draw: Amount = setting(
        "the candidates in a pass, such as 500M, or all; frequent source sides give only some of their examples "
        f"(default: {', '.join(f'{kind.budget // 10**6}M for {name}' for name, kind in LEARNERS.items())})",
        metavar="N",
    )
    bits: int | None = setting("train 2^B hashed weights (default: 20 to 26, by system and size)", metavar="B")
    learning_rate: float | None = setting("AdaGrad's step (default: by system and learner)", metavar="RATE")
    seed: int = setting("the random seed for drawing and shuffling", Options.seed)

    def learning_options(self) -> Options:
        options = self.fill(Options)
        # The weights and their squared gradients. In a cgroup, the kernel would kill the process without a word.
        if options.bits and (needed := 8 << options.bits) > usable_memory():
            raise out_of_memory("lower --bits", f"--bits {options.bits} needs at least {format_size(needed)}")
        return options


@dataclass(kw_only=True)
class Training(Learning, Writing, OnBeam):
    """Training."""

    system: str = setting(
        f"the features: {', '.join(SYSTEMS)}, or a variant: "
        "rich:-left2-lemma drops templates, rich:shape+left1 chooses them",
        Options.system,
        metavar="NAME",
    )
    max_hours: float | None = setting("stop training after H hours, and keep the best model so far", metavar="H")

    def training_options(self) -> Options:
        if self.max_hours is not None and not self.max_hours > 0:
            raise UsageError(f"--max-hours is {self.max_hours}. Give a number above 0, such as 0.5.")
        return self.learning_options()


@dataclass
class TrainSettings(Training):
    dataset: Path = setting("a dataset, or the folder of a run", required=True, of_run="dataset")
    _: KW_ONLY
    out: Path = setting("the folder to write", metavar="MODEL", required=True)
    start: OptionalPath = setting(
        "go on from this model's weights, with its system, learner and bits", metavar="MODEL", of_run="model"
    )


@workflow(TrainSettings)
def train(given: TrainSettings) -> Result:
    """Train a rule selection model on a dataset, into the folder `out`.

    The result stands for the model. It has the "passes" and the "dev_accuracy" of the weights that were kept, the
    "share_drawn" of the candidates, and the learning curve under "checks". After an interruption, the same call
    continues.
    """
    if given.start and storage.identity(given.start) == storage.identity(given.out):
        raise UsageError("--start and --out are the same model. Name another folder for --out.")
    return write_model(given, given.dataset, given.out, start=Start(given.start) if given.start else None)


def write_model(
    given: Training, dataset: str, out: str, keep_finished: bool = False, start: Start | None = None
) -> Result:
    options, runner = given.training_options(), choose_runner(list(given.beam_options), given.parts)
    options = start.settled(options) if start else options
    run_parts = None if runner.is_local else _on_cluster(runner, options.learner, dataset, out)
    here = not runner.is_local and run_parts is None
    card = train_model(
        dataset,
        out,
        options,
        workers=given.parts if here else given.workers or runner.workers,
        max_hours=given.max_hours,
        overwrite=given.overwrite,
        keep_finished=keep_finished,
        run_parts=run_parts,
        start=start,
    )
    kept = card.checks[card.kept]
    facts = {
        "out": storage.absolute(out),
        "system": card.recipe.system.name,
        "learner": card.recipe.learner,
        "passes": kept.passes,
        "share_drawn": card.recipe.draw.share if card.recipe.draw else 1.0,
        "dev_accuracy": kept.dev_accuracy,
        "ended_by": card.ended_by,
        "checks": [asdict(check) for check in card.checks],
    }
    return Result(out, facts)


def _on_cluster(runner: Runner, learner: str, dataset: str, out: str) -> PartRunner | None:
    if not LEARNERS[learner].on_cluster:
        say(f"--learner {learner} trains on this machine alone. Only VW's rounds run on the cluster.")
        return None
    if any(flag.startswith(("--template_location", "--output_executable_path")) for flag in runner.flags):
        raise UsageError(
            "Training is one job for each round, so it cannot be stored as a template. Submit it directly."
        )
    runner.check_shared(dataset=dataset, model=out)
    from pipelines.train import RoundsOnCluster

    return RoundsOnCluster(runner, storage.absolute(out))
