"""Writing, changing and reading back the files of a small corpus."""

import re
from pathlib import Path

import pyarrow as pa

from rulesel_core.corpus.pairs import PAIR_SCHEMA
from rulesel_core.corpus.reader import PairReader, find_corpus

ENDINGS = ("fr", "en", "align", "fr.factors", "fr.trees")


CONLLU = """# text = Il parle du 10 000
1 Il il PRON _ _ 2 nsubj _ _
2 parle parler VERB _ _ 0 root _ _
3-4 du _ _ _ _ _ _ _ _
3 de de ADP _ _ 5 case _ _
4 le le DET _ _ 5 det _ _
4.1 gone _ _ _ _ _ _ _ _
5 10~000 _ NUM _ _ 2 obl:arg _ _
""".replace(" ", "\t").replace("~", " ")


def rows_of(corpus, **options):
    batches = list(PairReader(corpus, **options))
    for batch in batches:
        batch.validate(full=True)
        assert batch.schema == PAIR_SCHEMA
    rows = pa.Table.from_batches(batches).to_pylist()
    for row in rows:
        for name in ("links", "source_tree", "target_tree"):
            row[name] = row[name] and [tuple(entry.values()) for entry in row[name]]
    return rows


def read(prefix, **options):
    return rows_of(find_corpus(str(prefix), "fr-en", **options))


def expected(pairs, **changes):
    return [{**vars(pair), "target_tree": None, **changes} for pair in pairs]


def change(path, function):
    Path(path).write_bytes(function(Path(path).read_bytes()))


def write(prefix, **files):
    for ending, lines in files.items():
        Path(f"{prefix}.{ending.replace('_', '.')}").write_bytes("".join(line + "\n" for line in lines).encode())
    return str(prefix)


def as_xml(tree):
    return re.sub(r"\((\S+)", r'<tree label="\1">', tree).replace(")", " </tree>") if tree != "(())" else ""


def edit(prefix, ending, function):
    lines = Path(f"{prefix}.{ending}").read_text().splitlines()
    write(prefix, **{ending: function(lines)})


def set_lines(prefix, ending, new):
    edit(prefix, ending, lambda lines: [new.get(number, line) for number, line in enumerate(lines)])
