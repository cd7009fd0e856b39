"""A dataset's examples for another trainer, or its rule table for a decoder."""

import os
import shutil
from dataclasses import KW_ONLY, dataclass, fields

from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.settings import Amount, CommaList, Path, Writing, setting
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size
from rulesel_core.base.output_files import STANDARD_OUTPUT, claim_files, is_stream
from rulesel_core.base.outputs import in_the_way
from rulesel_core.base.progress import Progress, say
from rulesel_core.batches.flat import GROUPS
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.export import output
from rulesel_core.export.examples import EXAMPLE_FORMATS, ExampleExport, ExportOptions
from rulesel_core.export.grammars import GRAMMAR_WRITERS, warn_of_spaces
from rulesel_core.export.moses_files import INI, grammar_texts, is_moses_file
from rulesel_core.export.table import TableExport, moses_files
from rulesel_core.features.systems import declared_system
from rulesel_core.features.vw_text import vw_options
from rulesel_core.rules.grammar import flag_of

_ONLY_FOR = {"system": ("vw", "libsvm"), "bits": ("libsvm",), "crossed": ("libsvm",)}


@dataclass(kw_only=True)
class ExampleChoice(Writing):
    """Examples."""

    split: str | None = setting(f"whose examples to write (default: {ExportOptions.split})", choices=SPLITS)
    groups: CommaList = setting(f"the feature groups to write: {', '.join(GROUPS)} (default: all)", metavar="A,B")
    seed: int | None = setting("shuffle with this seed, as online learners need")
    ambiguous_only: bool = setting("leave out examples with one candidate", False)
    draw: Amount = setting("draw examples with about N candidates, such as 500M (default: all)", metavar="N")
    system: str | None = setting(
        f"vw, libsvm: whose features to write (default: {ExportOptions.system})", metavar="NAME"
    )
    bits: int | None = setting(f"libsvm: 2^N columns (default: {ExportOptions.bits})")
    crossed: bool = setting("libsvm: add the S x T features that a linear ranker needs", False)


@dataclass
class ExportSettings(ExampleChoice):
    dataset: Path = setting("a dataset, or the folder of a run", required=True, of_run="dataset")
    _: KW_ONLY
    format: str = setting(
        "moses and cdec write the rule table; the others, the examples of a split",
        required=True,
        choices=[*EXAMPLE_FORMATS, *GRAMMAR_WRITERS],
    )
    out: Path = setting(
        "a file (compressed if it ends in .gz, .bz2, .xz or .zst), a pipe, or -; for moses also a FOLDER/",
        metavar="PATH",
        required=True,
    )
    label_names: bool = setting("moses: write label vectors with names, not the decoder's numbers", False)

    def options(self) -> ExportOptions:
        for name, value in ((field.name, getattr(self, field.name, None)) for field in fields(ExportOptions)):
            applies = self.format in _ONLY_FOR.get(name, EXAMPLE_FORMATS)
            # The rule table is the training split's.
            if value is not None and value is not False and not applies and (name, value) != ("split", "train"):
                raise UsageError(f"{flag_of(name)} does not apply to --format {self.format}. Leave it out.")
        return self.fill(ExportOptions)


def _check_room(out: str, size: int) -> None:
    if is_stream(out) or output.is_compressed(out) or not storage.is_local(out):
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


def _check_moses_files(table: str, companions: dict[str, str], given: ExportSettings) -> None:
    """Of the files that the user did not name, only those of an earlier export are replaced. Its `moses.ini` tells."""
    ini = next(url for url in companions if url.endswith(INI))
    for url in filter(storage.exists, [*companions, *[table] * (table != given.out)]):
        if not (storage.is_file(url) and is_moses_file(url, companions.get(url), ini)):
            raise in_the_way(url)
        if not given.overwrite:
            raise UsageError(f"{url} already exists. Choose another --out, or add --overwrite to replace it.")


@workflow(ExportSettings)
def export(given: ExportSettings) -> Result:
    """Write a dataset's rule table, or the examples of a split, to `out` in another tool's `format`.

    The result has the number of "rules" or "examples", and the "files" that were written.
    """
    options, format_, out = given.options(), given.format, given.out
    manifest = read_manifest(given.dataset)
    if format_ == "parquet" and output.is_compressed(out):
        raise UsageError("Parquet is compressed already. Give --out a name that ends in .parquet.")
    if given.label_names and (format_ != "moses" or not manifest.settings.label_vectors):
        raise UsageError("--label-names applies to --format moses of a dataset with --label-vectors. Leave it out.")

    writer: TableExport | ExampleExport
    companions: dict[str, str] = {}
    if format_ in GRAMMAR_WRITERS:
        # A pipe gets no label sets, so numbers would mean nothing there.
        writer = TableExport(given.dataset, manifest, format_, not (given.label_names or is_stream(out)))
        if format_ == "moses":
            texts = grammar_texts(manifest, writer.label_sets)
            out, companions = moses_files(out, manifest.settings.grammar.max_span, texts)
        total, unit, contents = writer.rules, "rules", f"{writer.rules:,} rules"
    else:
        writer = ExampleExport(given.dataset, manifest, format_, options)
        total, unit, contents = writer.examples, "examples", writer.describe()
    if companions:
        _check_moses_files(out, companions, given)
    with claim_files({"--out": out}, given.overwrite):
        size = writer.estimate_bytes()
        _check_room(out, size)
        compression = " before compression" if output.is_compressed(out) else ""
        say(f"Exporting {contents}: about {format_size(size)}{compression}.")

        with Progress("Exporting", total, unit) as progress, output.open_output(out) as stream:
            writer.write(stream, progress.advance)
    for url, text in companions.items():
        storage.write_bytes(url, text.encode())
    if companions:
        say(f"Wrote {', '.join([out, *companions])}.")
        warn_of_spaces(out)
    if format_ == "vw":
        say(f"VW learns from it with: {' '.join(vw_options(declared_system(options.system)))} --hash all")
    if format_ == "libsvm" and not options.crossed:
        say("These features suit tree rankers. A linear ranker sees no context without --crossed.")
    files = [url if url == STANDARD_OUTPUT else storage.absolute(url) for url in (out, *companions)]
    return Result(given.out, {"format": format_, unit: total, "files": files})
