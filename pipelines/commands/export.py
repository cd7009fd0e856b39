"""`rulesel export`: a dataset's examples for another trainer, or its rule table for a decoder."""

import argparse
import os
import shutil
from dataclasses import fields

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size
from rulesel_core.base.progress import Progress, say
from rulesel_core.batches.flat import GROUPS
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.export import output
from rulesel_core.export.examples import EXAMPLE_FORMATS, ExampleExport, ExportOptions
from rulesel_core.export.grammars import GRAMMAR_WRITERS, warn_of_spaces
from rulesel_core.export.moses_files import grammar_texts
from rulesel_core.export.table import TableExport, moses_files
from rulesel_core.features.systems import declared_system
from rulesel_core.features.vw_text import vw_options

_ONLY_FOR = {"system": ("vw", "libsvm"), "bits": ("libsvm",), "crossed": ("libsvm",)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", metavar="DATASET")
    parser.add_argument(
        "--format",
        required=True,
        choices=[*EXAMPLE_FORMATS, *GRAMMAR_WRITERS],
        help="moses and cdec write the rule table; the others, the examples of a split",
    )
    parser.add_argument(
        "--out",
        required=True,
        metavar="PATH",
        help="a file (compressed if it ends in .gz, .bz2, .xz or .zst), a pipe, or -; for moses also a FOLDER/",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace it if it exists")
    parser.add_argument(
        "--label-names", action="store_true", help="moses: write label vectors with names, not the decoder's numbers"
    )
    group = parser.add_argument_group("examples")
    group.add_argument("--split", choices=SPLITS, help=f"(default: {ExportOptions.split})")
    group.add_argument(
        "--groups", type=lambda text: text.split(","), metavar="A,B", help=f"of {', '.join(GROUPS)} (default: all)"
    )
    group.add_argument("--seed", type=int, metavar="N", help="shuffle, as online learners need")
    group.add_argument(
        "--ambiguous-only", action="store_true", default=None, help="leave out examples with one candidate"
    )
    group.add_argument("--system", help=f"vw, libsvm: whose features to write (default: {ExportOptions.system})")
    group.add_argument("--bits", type=int, metavar="N", help=f"libsvm: 2^N columns (default: {ExportOptions.bits})")
    group.add_argument(
        "--crossed", action="store_true", default=None, help="libsvm: add the S x T features that a linear ranker needs"
    )


def _options(arguments: argparse.Namespace) -> ExportOptions:
    given = {field.name: getattr(arguments, field.name) for field in fields(ExportOptions)}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        # The rule table is the training split's.
        if arguments.format not in _ONLY_FOR.get(name, EXAMPLE_FORMATS) and (name, value) != ("split", "train"):
            raise UsageError(f"--{name.replace('_', '-')} does not apply to --format {arguments.format}. Leave it out.")
    return ExportOptions(**given)


def _check_room(out: str, size: int) -> None:
    if output.is_stream(out) or output.is_compressed(out) or not storage.is_local(out):
        return
    folder = storage.absolute(out)
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    free = shutil.disk_usage(folder).free
    if size > free * 1.25:  # the size is an estimate
        raise UsageError(
            f"The export needs about {format_size(size)}, and {folder} has {format_size(free)} free. "
            "Compress it with a name that ends in .zst, or pipe it with --out -."
        )


def run(arguments: argparse.Namespace) -> None:
    options, format_, out = _options(arguments), arguments.format, arguments.out
    manifest = read_manifest(arguments.dataset)
    if format_ == "parquet" and output.is_compressed(out):
        raise UsageError("Parquet is compressed already. Give --out a name that ends in .parquet.")
    if arguments.label_names and (format_ != "moses" or not manifest.settings.label_vectors):
        raise UsageError("--label-names applies to --format moses of a dataset with --label-vectors. Leave it out.")

    export: TableExport | ExampleExport
    companions: dict[str, str] = {}
    if format_ in GRAMMAR_WRITERS:
        # A pipe gets no label sets, so numbers would mean nothing there.
        export = TableExport(arguments.dataset, manifest, format_, not (arguments.label_names or output.is_stream(out)))
        if format_ == "moses":
            texts = grammar_texts(manifest, export.label_sets)
            out, companions = moses_files(out, manifest.settings.grammar.max_span, texts)
        total, unit, details = export.rules, "rules", ""
    else:
        export = ExampleExport(arguments.dataset, manifest, format_, options)
        total, unit = export.examples, "examples"
        details = f" of {options.split}, with {export.cost0:,} candidates of cost 0 and {export.cost1:,} of cost 1"
    for url in (out, *companions):
        output.check_free(url, arguments.overwrite)
    size = export.estimate_bytes()
    _check_room(out, size)
    compression = " before compression" if output.is_compressed(out) else ""
    say(f"Exporting {total:,} {unit}{details}: about {format_size(size)}{compression}.")

    with Progress("Export", total, unit) as progress, output.open_output(out) as stream:
        export.write(stream, progress.advance)
    for url, text in companions.items():
        storage.write_bytes(url, text.encode())
    if companions:
        say(f"Wrote {', '.join([out, *companions])}.")
        warn_of_spaces(out)
    if format_ == "vw":
        say(f"VW learns from it with: {' '.join(vw_options(declared_system(options.system)))} --hash all")
    if format_ == "libsvm" and not options.crossed:
        say("These features suit tree rankers. A linear ranker sees no context without --crossed.")
