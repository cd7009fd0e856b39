"""`rulesel translate`: one line of output for each line of input."""

import argparse
import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import Progress, say
from rulesel_core.corpus import formats
from rulesel_core.corpus.lines import LINE_LIMIT, check_encoding, each_line, read_blocks
from rulesel_core.export import output
from rulesel_core.rules.grammar import flag_of
from rulesel_core.scoring.scorer import describe_lack
from rulesel_core.scoring.sentences import Input, find_files, from_files
from rulesel_core.translation.decoder.listing import json_lines, moses_lines
from rulesel_core.translation.decoder.settings import Search
from rulesel_core.translation.decoding import LONGEST_LIST, Decoder
from rulesel_core.translation.system import TranslationSystem, read_system


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("system", metavar="SYSTEM", help="a folder that `rulesel tune` made")
    parser.add_argument("--workers", type=int, metavar="N", help="threads (default: one for each core)")

    group = parser.add_argument_group("input")
    group.add_argument("--source", default="-", metavar="FILE", help="one sentence a line (default: standard input)")
    kind = group.add_mutually_exclusive_group()
    kind.add_argument(
        "--raw", action="store_const", const=True, help="tokenise, and detokenise the output (default: if it looks raw)"
    )
    kind.add_argument("--prepared", dest="raw", action="store_const", const=False, help="take the tokens as they are")
    group.add_argument("--source-factors", metavar="FILE", help="(default: FILE.factors, if a feature reads factors)")
    group.add_argument("--source-trees", metavar="FILE", help="(default: FILE.trees, if a feature reads trees)")
    group.add_argument("--encoding", metavar="NAME", help="of files that are not UTF-8 or UTF-16")
    group.add_argument("--lenient", action="store_true", help="go on even if many trees or factors do not fit")

    group = parser.add_argument_group("output")
    group.add_argument("--out", default="-", metavar="PATH", help="(default: standard output)")
    group.add_argument("--overwrite", action="store_true", help="replace files that exist")
    group.add_argument("--json", action="store_true", help="a JSON line for each sentence, with scores and features")
    group.add_argument("--n-best", type=int, metavar="N", help="list N translations, as JSON or in --n-best-file")
    group.add_argument("--n-best-file", metavar="PATH", help="write the lists here, in Moses' format")

    group = parser.add_argument_group("search (default: as in tuning)")
    for limit in fields(Search):
        number = type(limit.metadata["range"][0])
        group.add_argument(flag_of(limit.name), type=number, metavar="N", help=limit.metadata["help"])

    group = parser.add_argument_group("parts of the system that have moved")
    group.add_argument("--dataset", help="the dataset with the rule table")
    group.add_argument("--lm", metavar="FILE", help="the language model")
    group.add_argument("--model", action="append", default=[], help="once for each of the system's models, in order")


def _check(arguments: argparse.Namespace) -> None:
    if arguments.workers is not None and arguments.workers < 1:
        raise UsageError(f"--workers is {arguments.workers}. Give 1 or more.")
    if arguments.n_best is not None and not 1 <= arguments.n_best <= LONGEST_LIST:
        raise UsageError(f"--n-best is {arguments.n_best}. Give a number from 1 to {LONGEST_LIST}.")
    if arguments.n_best_file and not arguments.n_best:
        raise UsageError("--n-best-file needs the length of the lists. Add --n-best N.")
    if arguments.n_best_file == arguments.out:
        raise UsageError("--n-best-file and --out are the same. Give each a file of its own.")
    if arguments.raw and (arguments.source_factors or arguments.source_trees):
        raise UsageError("Factors and trees belong to tokens. Give them with prepared text, and leave out --raw.")
    if arguments.encoding:
        check_encoding(arguments.encoding)
    for out in filter(None, (arguments.out, arguments.n_best_file)):
        output.check_free(out, arguments.overwrite)


def _system(arguments: argparse.Namespace) -> TranslationSystem:
    system = read_system(arguments.system).with_parts(arguments.dataset, arguments.lm, arguments.model)
    limits = {limit.name: value for limit in fields(Search) if (value := getattr(arguments, limit.name)) is not None}
    return replace(system, search=replace(system.search, **limits))


def _inputs(
    arguments: argparse.Namespace, system: TranslationSystem, annotations: Sequence[str]
) -> tuple[Iterator[Input], bool]:
    """The sentences, and whether they were raw."""
    named = {"factors": arguments.source_factors, "trees": arguments.source_trees}
    files = find_files(arguments.source, named, annotations, arguments.encoding)
    text, raw = files["text"], arguments.raw
    if raw is None and len(files) == 1 and text.format == "text" and not text.factors:
        raw = system.text.looks_raw(text.head())
        if raw:
            say("The input looks like raw text, so it is tokenised first. Add --prepared to take it as it is.")
    if not raw:
        if text.format == "text" and text.factors:
            say(f"Reading the tokens as {'|'.join(text.factors)}.")
        return from_files(files, arguments.lenient), False
    if container := formats.container_format(text.url):
        raise UsageError(f"{arguments.source} is {container}. Give plain text with one sentence a line.")
    if system.text.own_tokeniser:
        say("Warning: another tool tokenised the training corpus. For the best result, use it on the input too.")
    lines = each_line(read_blocks(text.url, arguments.encoding))
    return system.text.read_raw(lines, system.languages[0], annotations), True


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)
    system = _system(arguments)
    decoder = Decoder(system, arguments.workers)
    inputs, raw = _inputs(arguments, system, decoder.annotations)
    size, as_json = arguments.n_best or 1, arguments.json or (arguments.n_best and not arguments.n_best_file)

    def spell(texts: list[str]) -> list[str]:
        return [system.text.detokenise(text, system.languages[1]) for text in texts] if raw else texts

    lacking: Counter[str] = Counter()
    unusable: list[int] = []
    copied, first_copied = 0, None
    with contextlib.ExitStack() as stack:
        out = stack.enter_context(output.open_output(arguments.out))
        listed = arguments.n_best_file and stack.enter_context(output.open_output(arguments.n_best_file))
        progress = stack.enter_context(Progress("Translating", unit="sentences"))
        for some in inputs:
            lacking += some.lacking(decoder.annotations)
            numbers = some.pairs["sentence"].to_pylist()
            unusable += [numbers[row] for row in some.too_long.nonzero()[0].tolist() if row not in some.long_words]
            first = numbers[0]
            for lists in decoder.prepare([some], memory=0).stream(n=size, advance=progress.advance):
                lines = json_lines(lists, spell(lists.texts), first) if as_json else spell(lists.best)
                out.write("".join(f"{line}\n" for line in lines).encode())
                if listed:
                    listed.write("".join(f"{line}\n" for line in moses_lines(lists, first)).encode())
                if first_copied is None and lists.copied.any():
                    first_copied = first + int(lists.copied.nonzero()[0][0])
                copied += int(lists.copied.sum())
                first += len(lists)
            out.flush()
    if first_copied is not None:
        hint = "" if raw else " Tokens, case and accents must be written as in the training corpus; --raw sees to that."
        say(f"Words copied for lack of a rule: {copied:,}, the first in line {first_copied + 1}.{hint}")
    for annotation, count in lacking.items():
        remedy = "Give prepared text" if raw else "Give them"
        say(f"Warning: {describe_lack(annotation, count)} {remedy} with --source-{annotation}.")
    if unusable:
        say(
            f"Warning: {len(unusable):,} lines are malformed or longer than {LINE_LIMIT >> 20} MiB, the first being "
            f"line {unusable[0] + 1}. Each gave an empty line. Mend or split them."
        )
