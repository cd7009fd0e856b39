"""Time the estimation of a binary 5-gram model from text, beside KenLM's lmplz and build_binary if they are given.

Both models then score the first sentences of the text, to show that they are the same model.
"""

import argparse
import itertools
import shlex
import sys
import tempfile
from pathlib import Path

from measuring import MEASUREMENT_HEADINGS, copy_corpus, describe_machine, measure, print_table

from rulesel_core.translation.language_model import LanguageModel

PROGRAMS = ("lmplz", "build_binary")
COMPARED_SENTENCES = 1000
ESTIMATE = """
import sys
from rulesel_core.translation.language_model import estimate
with open(sys.argv[1], "rb") as text:
    facts = estimate(([word.decode() for word in line.split()] for line in text), sys.argv[2])
print(f"{facts.words:,} words and {sum(facts.ngrams):,} n-grams")
"""


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prefixes", nargs="+", help="the training corpus, as for `rulesel generate --train`")
    parser.add_argument("--language", default="en", help="default: %(default)s")
    parser.add_argument("--kenlm", type=Path, help=f"the folder with KenLM's {' and '.join(PROGRAMS)}")
    parser.add_argument("--memory", default="4G", help="for lmplz; default: %(default)s")
    parser.add_argument("--scratch", help="where to work")
    arguments = parser.parse_args()
    if arguments.kenlm and (missing := [name for name in PROGRAMS if not (arguments.kenlm / name).is_file()]):
        parser.error(f"{arguments.kenlm} lacks {', '.join(missing)}")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    with tempfile.TemporaryDirectory(prefix="rulesel-benchmark-", dir=arguments.scratch) as name:
        folder = Path(name)
        text = f"{copy_corpus(arguments.prefixes, [arguments.language], folder / 'text')}.{arguments.language}"
        ours, theirs, log = folder / "rulesel" / "lm", folder / "kenlm" / "lm", folder / "log"
        runs = {"rulesel": measure([[sys.executable, "-c", ESTIMATE, text, ours]], log, [ours.parent])}
        print(f"{log.read_text().splitlines()[-1]} on {describe_machine()}.\n")
        if arguments.kenlm:
            theirs.parent.mkdir()
            lmplz, build_binary = (str(arguments.kenlm.resolve() / program) for program in PROGRAMS)
            count = [lmplz, "-o", "5", "-S", arguments.memory, "-T", name, "--discount_fallback", "--text", text]
            pipeline = f"{shlex.join(count)} | {shlex.join([build_binary, '/dev/stdin', str(theirs)])}"
            runs["lmplz and build_binary"] = measure([["sh", "-c", pipeline]], log, [theirs.parent])
        print_table(["Work", *MEASUREMENT_HEADINGS], [[label, *run.cells()] for label, run in runs.items()])
        if arguments.kenlm:
            one, other = LanguageModel.open(ours), LanguageModel.open(theirs)
            with open(text, encoding="utf-8") as lines:
                sentences = [line.split() for line in itertools.islice(lines, COMPARED_SENTENCES)]
            gap = max(abs(one.score(sentence) - other.score(sentence)) for sentence in sentences)
            print(f"The log10 scores of {len(sentences):,} sentences differ by at most {gap:.1g}.")


if __name__ == "__main__":
    main()
