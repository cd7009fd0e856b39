"""`rulesel tune`: a rule table, a language model and any rule selection models, with weights tuned for BLEU."""

import argparse
from dataclasses import fields
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import usable_cores
from rulesel_core.corpus.files import parse_languages
from rulesel_core.dataset.manifest import Manifest, read_manifest
from rulesel_core.rules.grammar import flag_of
from rulesel_core.translation.language_model.estimation import DEFAULT_ORDER
from rulesel_core.translation.system import Search, TextConventions, new_system, read_system
from rulesel_core.translation.tuning.record import check_free, claim
from rulesel_core.translation.tuning.texts import LanguageModelSource, read_held_out
from rulesel_core.translation.tuning.tuner import Tuner, TuningOptions

_UNNAMED = ("source", "target")


def add_tuning_arguments(parser: argparse.ArgumentParser) -> Any:
    """The flags that `experiment` shares. Returns their group."""
    group = parser.add_argument_group("tuning")
    group.add_argument(
        "--train", metavar="PREFIX", nargs="+", action="extend", help="the corpus to estimate a language model from"
    )
    group.add_argument("--dev", metavar="PREFIX", help="the pairs to tune on; they need no word links")
    group.add_argument("--langs", metavar="fr-en", help="as in the file names (default: the dataset's)")
    group.add_argument("--encoding", metavar="NAME", help="of the files that are not UTF-8 or UTF-16, such as cp1252")
    group.add_argument("--lm", metavar="FILE", help="a language model in ARPA or KenLM's binary format")
    numbers = {
        "--lm-order": (DEFAULT_ORDER, "of the estimated language model"),
        "--n-best": (TuningOptions.n_best, "translations of each sentence in one iteration"),
        "--iterations": (TuningOptions.iterations, "most translations of the dev set"),
    }
    for flag, (default, meaning) in numbers.items():
        group.add_argument(flag, type=int, default=default, metavar="N", help=f"{meaning} (default: %(default)s)")
    search = parser.add_argument_group("search")
    for limit in fields(Search):
        meaning = limit.metadata["help"] + " (default: %(default)s)" * (limit.default is not None)
        kind = type(limit.metadata["range"][0])
        search.add_argument(flag_of(limit.name), type=kind, default=limit.default, metavar="N", help=meaning)
    return group


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", metavar="DATASET", help="a folder written by `rulesel generate`")
    parser.add_argument("--out", required=True, metavar="SYSTEM", help="the folder to write")
    parser.add_argument("--model", action="append", default=[], help="written by `rulesel train`; may be repeated")
    parser.add_argument(
        "--feature", action="append", default=[], metavar="NAME[:KEY=VALUE,...]", help="see docs/translating.md"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a system with other data or settings")
    parser.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")
    group = add_tuning_arguments(parser)
    group.add_argument("--start", metavar="SYSTEM", help="begin with its weights, for the features that both have")
    group.add_argument(
        "--seed", type=int, default=TuningOptions.seed, help="of MIRA's shuffling (default: %(default)s)"
    )


def workers_from(arguments: argparse.Namespace) -> int:
    if arguments.workers is not None and not 1 <= arguments.workers <= 10_000:
        raise UsageError(f"--workers is {arguments.workers}. Give a number from 1 to 10000.")
    return int(arguments.workers or usable_cores())


def search_from(arguments: argparse.Namespace) -> Search:
    return Search(**{limit.name: getattr(arguments, limit.name) for limit in fields(Search)})


def options_from(arguments: argparse.Namespace) -> TuningOptions:
    return TuningOptions(arguments.n_best, arguments.iterations, arguments.seed)


def languages_from(arguments: argparse.Namespace, manifest: Manifest) -> tuple[str, str]:
    languages = parse_languages(arguments.langs) if arguments.langs else manifest.languages
    if manifest.languages not in (languages, _UNNAMED):
        raise UsageError(
            f"--langs is {arguments.langs}, and the dataset translates {' to '.join(manifest.languages)}. "
            "Give its languages, or leave --langs out."
        )
    return languages


def language_model_from(arguments: argparse.Namespace, languages: tuple[str, str]) -> LanguageModelSource:
    return LanguageModelSource(arguments.lm, arguments.lm_order, arguments.train or (), languages, arguments.encoding)


def text_from(arguments: argparse.Namespace, languages: tuple[str, str]) -> TextConventions:
    return TextConventions.of_corpus(arguments.train[0] if arguments.train else arguments.dev, languages)


def run(arguments: argparse.Namespace) -> None:
    if arguments.dev is None:
        raise UsageError("There is nothing to tune on. Give --dev PREFIX.")
    options, search, workers = options_from(arguments), search_from(arguments), workers_from(arguments)
    languages = languages_from(arguments, read_manifest(arguments.dataset))
    language_model = language_model_from(arguments, languages)
    dev = read_held_out(arguments.dev, languages, arguments.encoding)
    start = read_system(arguments.start).weights if arguments.start else None
    out, text = storage.absolute(arguments.out), text_from(arguments, languages)
    with claim(out):
        check_free(out, arguments.overwrite)
        url = language_model.provide(out)
        system = new_system(arguments.dataset, url, arguments.model, arguments.feature, search, text)
        record = Tuner(system, dev, workers).run(out, options, start, arguments.overwrite)
    ending = "" if record.converged else " It had not converged; a higher --iterations goes on from here."
    print(
        f"Wrote {arguments.out}: dev BLEU {record.best.dev_bleu:.2f} in iteration {record.kept + 1} of "
        f"{len(record.iterations)}, from {record.iterations[0].dev_bleu:.2f}.{ending}"
    )
