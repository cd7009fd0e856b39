"""What it costs to ask a ranker: `translate` with one that does nothing, beside `translate` with a model.

python benchmarks/ranker.py DATASET MODEL --lm FILE --source multi30k/test.fr

The ranker gets every column. Both systems have the default weights, and times are CPU seconds of the whole command.
"""

import argparse
import resource
import subprocess
import sys
import tempfile

from measuring import describe_machine, print_table

from rulesel_core.scoring.sentences import find_files, from_files
from rulesel_core.scoring.user_ranker import UserRanker
from rulesel_core.translation.system import new_system, write_system


class Trivial:
    def scores(self, batch):
        return -batch.candidates["candidate"].to_numpy()


def seconds_to_translate(system, source, *flags):
    with tempfile.TemporaryDirectory() as folder:
        write_system(folder, system)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = ["translate", folder, "--source", source, "--prepared", "--workers", "1", "--quiet", *flags]
        subprocess.run([sys.executable, "-m", "rulesel", *command], stdout=subprocess.DEVNULL, check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("model")
    parser.add_argument("--lm", required=True)
    parser.add_argument("--source", required=True)
    arguments = parser.parse_args()
    print(describe_machine())
    name, source = f"{__file__}:Trivial", arguments.source
    ours = new_system(arguments.dataset, arguments.lm, [arguments.model])
    theirs = new_system(arguments.dataset, arguments.lm).plus_rankers(
        [UserRanker(name)], lambda annotations: from_files(find_files(source, {}, annotations))
    )
    times = {
        "the model": seconds_to_translate(ours, source),
        "a trivial ranker": seconds_to_translate(theirs, source, "--ranker", name),
    }
    rows = [[what, f"{seconds:.1f} s", f"{seconds / times['the model']:.2f}"] for what, seconds in times.items()]
    print_table(["Translating with", "CPU time", "Against the model"], rows)


if __name__ == "__main__":
    main()
