"""`rulesel generate`."""

import argparse
import dataclasses

from pipelines.commands.corpus_options import add_corpus_arguments, corpora_from, languages_from
from pipelines.commands.stats import print_stats
from pipelines.generation_run import Request, generate
from pipelines.runners.choice import Runner, choose_runner
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size, parse_size, usable_cores
from rulesel_core.base.progress import say
from rulesel_core.dataset.templates import EXTRAS, Extra
from rulesel_core.generation.budget import INTERPRETER_BYTES, Budget, default_memory, divide_memory
from rulesel_core.generation.shards import HOLDOUT_LIMIT
from rulesel_core.rules.grammar import GRAMMARS, TABLE_FILTERS, GhkmGrammar, Grammar, Settings, flag_of

TAKES_BEAM_OPTIONS = True

_LIMITS = {
    kind: {limit.name: limit for limit in dataclasses.fields(kind) if "help" in limit.metadata}
    for kind in (Grammar, GhkmGrammar)
}
_ALL_LIMITS = _LIMITS[Grammar] | _LIMITS[GhkmGrammar]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Any other flag is a Beam pipeline option, such as --runner."
    add_corpus_arguments(parser)
    parser.add_argument("--out", required=True, metavar="DATASET", help="the folder to write")
    parser.add_argument("--overwrite", action="store_true", help="replace a dataset that is there")
    parser.add_argument("--json", action="store_true", help="print the counts as JSON")
    add_table_arguments(parser)
    add_resource_arguments(parser)


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    defaults = Settings()
    table = parser.add_argument_group("rule table")
    table.add_argument("--holdout", type=int, metavar="N", help="set N training pairs aside as dev")
    table.add_argument("--grammar", choices=GRAMMARS, default=defaults.grammar.name, help="default: %(default)s")
    table.add_argument(
        "--table-filter", choices=TABLE_FILTERS, default=defaults.table_filter, help="default: %(default)s"
    )
    table.add_argument("--top", type=int, metavar="N", help="keep the N most probable target sides of each source side")
    table.add_argument(
        "--max-occurrences",
        type=int,
        default=defaults.max_occurrences,
        metavar="N",
        help="skip a pair that gives more occurrences (default: %(default)s)",
    )
    table.add_argument(
        "--label-vectors",
        type=lambda text: tuple(sorted(set(text.split(",")))),
        default=(),
        metavar="source,target",
        help="count the tree labels of each rule's span and holes on these sides",
    )
    table.add_argument(
        "--hole-translations", action="store_true", help="store the edges and length of each hole's translation"
    )
    table.add_argument(
        "--matches", action="store_true", help="also write the places where a source side matches, extracted or not"
    )
    limits = parser.add_argument_group("limits of the grammar")
    for name, limit in _ALL_LIMITS.items():
        usual = ", ".join(f"{kind.name}: {own[name].default}" for kind, own in _LIMITS.items() if name in own)
        flag, meaning = flag_of(name), f"{limit.metadata['help']} ({usual})"
        if isinstance(limit.default, bool):
            limits.add_argument(flag, action=argparse.BooleanOptionalAction, help=meaning)
        else:
            limits.add_argument(flag, type=int, metavar="N", help=meaning)


def add_resource_arguments(parser: argparse.ArgumentParser) -> None:
    resources = parser.add_argument_group("resources")
    resources.add_argument("--memory", metavar="SIZE", help="memory to stay within (default: 4G, more with many cores)")
    resources.add_argument("--scratch", metavar="DIR", help="where to keep work files (default: inside the dataset)")
    resources.add_argument("--no-disk-check", action="store_true", help="start even if the disk looks too small")
    resources.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")


def settings_from(arguments: argparse.Namespace) -> Settings:
    given = {name: value for name in _ALL_LIMITS if (value := getattr(arguments, name)) is not None}
    grammar = GRAMMARS[arguments.grammar]
    if foreign := [name for name in given if name not in _LIMITS[type(grammar)]]:
        owners = " or ".join(name for name, other in GRAMMARS.items() if foreign[0] in _LIMITS[type(other)])
        raise UsageError(
            f"{flag_of(foreign[0])} does not apply to --grammar {grammar.name}. "
            f"Leave it out, or choose --grammar {owners}."
        )
    return Settings(
        dataclasses.replace(grammar, **given),
        arguments.table_filter,
        arguments.top,
        arguments.max_occurrences,
        label_vectors=arguments.label_vectors,
    )


def extras_from(arguments: argparse.Namespace) -> tuple[Extra, ...]:
    extras = tuple(extra for extra in EXTRAS if getattr(arguments, extra))
    if extras and isinstance(GRAMMARS[arguments.grammar], GhkmGrammar):
        raise UsageError(
            f"{flag_of(extras[0])} serves models of hierarchical rules. "
            "Leave it out, or choose --grammar hiero or chiang."
        )
    return extras


def resources_from(arguments: argparse.Namespace) -> tuple[Runner, Budget]:
    if arguments.workers is not None and arguments.workers < 1:
        raise UsageError(f"--workers is {arguments.workers}. Give 1 or more.")
    memory = None if arguments.memory is None else parse_size(arguments.memory)
    runner = choose_runner(arguments.beam_options, arguments.workers or usable_cores())
    if not runner.is_local:  # there the budget is for one worker process
        return runner, Budget() if memory is None else divide_memory(memory, 1)[0]
    memory = default_memory(runner.workers) if memory is None else memory
    budget, workers = divide_memory(memory, runner.workers)
    if memory < 2 * INTERPRETER_BYTES:
        say(f"Python and its libraries take about {format_size(INTERPRETER_BYTES)}, so --memory may be exceeded.")
    return dataclasses.replace(runner, workers=workers), budget


def request_from(arguments: argparse.Namespace, out: str, budget: Budget) -> Request:
    if arguments.holdout is not None and not 0 <= arguments.holdout <= HOLDOUT_LIMIT:
        raise UsageError(f"--holdout is {arguments.holdout}. Give a number from 0 to {HOLDOUT_LIMIT}.")
    if arguments.holdout and arguments.dev:
        raise UsageError("--holdout and --dev both name the dev split. Leave one of them out.")
    return Request(
        out=out,
        settings=settings_from(arguments),
        languages=languages_from(arguments),
        holdout=arguments.holdout or 0,
        scratch=arguments.scratch,
        budget=budget,
        overwrite=arguments.overwrite,
        check_disk=not arguments.no_disk_check,
        extras=extras_from(arguments),
    )


def run(arguments: argparse.Namespace) -> None:
    runner, budget = resources_from(arguments)
    request = request_from(arguments, arguments.out, budget)
    manifest = generate(corpora_from(arguments), request, runner)
    print_stats(manifest, as_json=arguments.json)
