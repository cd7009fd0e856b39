"""Time `rulesel translate` beside Moses' chart decoder: same table, language model, limits, weights and cores.

The weights are Moses' defaults. Moses gets only the rules that match the test set, filtered before its clock starts.
rulesel finds them in the whole table within its own time. Both times run from start-up to exit.
"""

import argparse
import math
import shlex
import tempfile
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import sacrebleu
from measuring import RULESEL, copy_corpus, describe_machine, measure, median_run, on_cores, print_table

from rulesel_core.base.machine import format_size, usable_cores
from rulesel_core.dataset.manifest import Manifest, read_manifest, shard_urls
from rulesel_core.export.grammars import SCORES, moses_lines
from rulesel_core.export.moses_files import INI, grammar_texts, with_ini
from rulesel_core.scoring.matching import load_matching_rules
from rulesel_core.scoring.sentences import from_strings
from rulesel_core.translation.decoder.rules import decoding_grammar
from rulesel_core.translation.language_model import LanguageModel, estimate
from rulesel_core.translation.system import Search, new_system, write_system

MOSES_FEATURES = ("language_model", *SCORES, "words", "rules", "glue", "unknown_words")
MOSES_BEAM = -math.log(1e-5)
ESCAPES = {"|": "&#124;", "[": "&#91;", "]": "&#93;", "<": "&lt;", ">": "&gt;"}  # as in the exported table


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", help="made by `rulesel generate`, as with --table-filter none")
    parser.add_argument("--test", required=True, metavar="PREFIX", help="the pairs to translate")
    model = parser.add_mutually_exclusive_group(required=True)
    model.add_argument("--lm", type=Path, help="a language model in ARPA or KenLM's binary format")
    model.add_argument("--train", nargs="+", metavar="PREFIX", help="the corpus to estimate a binary one from")
    parser.add_argument("--moses", type=Path, help="Moses' decoder; without it only rulesel runs")
    numbers = {"--pop-limit": 200, "--table-limit": 20, "--cores": usable_cores(), "--runs": 1}
    for flag, default in numbers.items():
        parser.add_argument(flag, type=int, default=default, help="default: %(default)s")
    parser.add_argument("--scratch", help="where to work")
    arguments = parser.parse_args()
    if arguments.moses and not arguments.moses.is_file():
        parser.error(f"there is no program {arguments.moses}")
    return arguments


def lines_of(path: str | Path) -> list[str]:
    return Path(path).read_text(encoding="utf-8").split("\n")[:-1]


def rulesel_command(arguments: argparse.Namespace, model: Path, source: str, folder: Path) -> list[str]:
    system = new_system(
        arguments.dataset, str(model), search=Search(arguments.pop_limit, MOSES_BEAM, arguments.table_limit)
    )
    weights = {name: weight if name in MOSES_FEATURES else 0.0 for name, weight in system.weights.items()}
    write_system(str(folder), replace(system, weights=weights))
    return [*RULESEL, "translate", str(folder), "--prepared", "--source", source]


def moses_command(
    arguments: argparse.Namespace, model: Path, source: str, folder: Path, manifest: Manifest
) -> list[str]:
    grammar, sentences = decoding_grammar(manifest, Search()), lines_of(source)
    pairs = pa.concat_tables(some.pairs for some in from_strings(sentences))
    rules = load_matching_rules(shard_urls(arguments.dataset, manifest, "rules"), pairs, grammar, usable_cores())
    print(f"{len(rules):,} of the table's {manifest.rules:,} rules match the test set.")
    with open(folder / "rule-table", "wb") as table:
        table.writelines(moses_lines(rules.slice(start, 100_000)) for start in range(0, len(rules), 100_000))
    for path, text in with_ini(
        str(folder / "rule-table"), f"{folder}/", grammar_texts(manifest), grammar.max_span
    ).items():
        Path(path).write_text(text, encoding="utf-8")
    feature = f"KENLM name=LM0 factor=0 order={LanguageModel.open(model).order} path={model.resolve()}"
    ini = (folder / INI).read_text().replace("table-limit=20", f"table-limit={arguments.table_limit}")
    ini = ini.replace("\n[feature]\n", f"\n[feature]\n{feature}\n").replace("\n[weight]\n", "\n[weight]\nLM0= 0.5\n")
    (folder / INI).write_text(ini)
    (folder / "input").write_text("\n".join([*sentences, ""]).translate(str.maketrans(ESCAPES)), encoding="utf-8")
    flags = ["-f", folder / INI, "-i", folder / "input", "-cube-pruning-pop-limit", arguments.pop_limit]
    return [str(word) for word in (arguments.moses.resolve(), *flags, "-threads", arguments.cores, "-v", 0)]


def unescaped(line: str) -> str:
    for character, escape in ESCAPES.items():
        line = line.replace(escape, character)
    return " ".join(line.split())


def main() -> None:
    arguments = parse_arguments()
    manifest = read_manifest(arguments.dataset)
    with tempfile.TemporaryDirectory(prefix="rulesel-benchmark-", dir=arguments.scratch) as name:
        folder, model = Path(name), arguments.lm or Path(name) / "lm.binary"
        test = copy_corpus([arguments.test], manifest.languages, folder / "test")
        source, target = (f"{test}.{language}" for language in manifest.languages)
        if arguments.train:
            train = copy_corpus(arguments.train, manifest.languages[1:], folder / "train")
            estimate(map(str.split, lines_of(f"{train}.{manifest.languages[1]}")), model)
        commands = {"rulesel": rulesel_command(arguments, model, source, folder)}
        if arguments.moses:
            commands["Moses"] = moses_command(arguments, model, source, folder, manifest)
        references, bleu = [*map(unescaped, lines_of(target))], sacrebleu.BLEU(tokenize="none", force=True)
        print(f"{len(references):,} sentences, pop limit {arguments.pop_limit}, table limit {arguments.table_limit}.")
        runs, outputs, rows = {}, {}, []
        with on_cores(arguments.cores):
            print(f"On {describe_machine()}.\n")
            for label, command in commands.items():
                shell = ["sh", "-c", f"exec {shlex.join(command)} > {shlex.quote(str(folder / 'output'))}"]
                run = runs[label] = median_run([measure([shell], folder / "log") for _ in range(arguments.runs)])
                outputs[label] = [*map(unescaped, lines_of(folder / "output"))]
                score = bleu.corpus_score(outputs[label], [references]).score
                rows.append([label, *run.cells()[:2], format_size(run.peak_memory), f"{score:.2f}"])
    print_table(["Decoder", "Wall time", "CPU time", "Peak memory", "BLEU"], rows)
    if arguments.moses:
        same = sum(ours == theirs for ours, theirs in zip(*outputs.values(), strict=True))
        print(f"Moses takes {runs['Moses'].seconds / runs['rulesel'].seconds:.1f} times as long.")
        print(f"{same:,} of the {len(references):,} translations are the same.")
    print(f"BLEU signature: {bleu.get_signature()}")


if __name__ == "__main__":
    main()
