"""Raw text: its formats, tokenising, drift, and symmetrising."""

import gzip
import json
import random
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.prepare.raw import find_raw_text
from rulesel_core.prepare.survey import find_drift, survey
from rulesel_core.prepare.symmetrising import grow_diag_final_and, parse_links
from rulesel_core.prepare.tokenising import tokenise

PAIRS = [("L'été, enfin !", "Summer, at last!"), ('Il dit "a < b".', 'He says "a < b".'), ("Oui | non", "Yes | no")]


def unit(fr, en):
    return f'<tu><tuv xml:lang="EN-GB"><seg>{en}</seg></tuv><tuv xml:lang="fr-FR"><seg>{fr}</seg></tuv></tu>\n'


def tmx(units, prologue='<?xml version="1.0"?>\n<!DOCTYPE tmx SYSTEM "tmx14.dtd">'):
    return f'{prologue}\n<tmx version="1.4"><header/><body>\n{units}</body></tmx>'


def parquet(table):
    pq.write_table(table, sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def lines(pattern, write=str):
    return "".join(pattern.format(fr=write(fr), en=write(en)) + "\n" for fr, en in PAIRS).encode()


UNITS = "".join(unit(escape(fr), escape(en)) for fr, en in PAIRS)
ROWS = [{"en": en, "fr": fr} for fr, en in PAIRS]
FILES = {
    "TSV": lines("{fr}\t{en}"),
    "TSV with a header": b"id\ten\tfr\n" + lines("7\t{en}\t{fr}"),
    "TSV from a spreadsheet": lines("{fr}\t{en}\t\r", lambda text: '"' + text.replace('"', '""') + '"'),
    "bars": lines("{fr} ||| {en}"),
    "JSONL": gzip.compress(lines('{{"id": 1, "translation": {{"en": {en}, "fr": {fr}}}}}', json.dumps)),
    "flat JSONL": lines('{{"source": {fr}, "target": {en}}}', json.dumps),
    "Parquet": parquet(pa.table({"translation": ROWS})),
    "Parquet map": parquet(pa.table({"translation": pa.array(ROWS, pa.map_(pa.string(), pa.string()))})),
    "flat Parquet": parquet(pa.Table.from_pylist(ROWS)),
    "TMX": tmx(UNITS).encode(),
    "TMX in UTF-16": gzip.compress(tmx(UNITS, '<?xml version="1.0" encoding="UTF-16"?>').encode("utf-16")),
    "TMX in Latin-1": tmx(UNITS, '<?xml version="1.0" encoding="ISO-8859-1"?>').encode("latin-1"),
    "TMX with inline codes": tmx(UNITS.replace("enfin", '<bpt i="1">&lt;b></bpt><hi>enfin</hi>')).encode(),
}


def texts_in(tmp_path, data, **options):
    (tmp_path / "raw").write_bytes(data)
    return find_raw_text([str(tmp_path / "raw")], ("fr", "en"), ReadingOptions(), **options)


def pairs_in(tmp_path, data, **options):
    return [(pair.source.strip(), pair.target.strip()) for pair in texts_in(tmp_path, data, **options)[0].pairs()]


@pytest.mark.parametrize("form", FILES)
def test_every_format_gives_the_same_pairs(tmp_path, form):
    assert pairs_in(tmp_path, FILES[form]) == PAIRS


def test_a_title_above_the_header_is_no_pair(tmp_path):
    pairs = list(texts_in(tmp_path, b"Exported\ttoday\nen\tfr\n" + lines("{en}\t{fr}"))[0].pairs())
    assert pairs[0].fault == "malformed_line" and [(pair.source, pair.target) for pair in pairs[1:]] == PAIRS


def test_columns_can_be_named(tmp_path):
    assert pairs_in(tmp_path, lines("0.9\t{en}\t{fr}"), positions=(2, 1)) == PAIRS


BOMB = '<!DOCTYPE tmx [<!ENTITY a0 "ha">' + "".join(f'<!ENTITY a{n + 1} "{f"&a{n};" * 10}">' for n in range(9)) + "]>"
REFUSED = {
    "line 1: the XML entity a0 is not allowed": tmx(unit("&a9;", "b"), BOMB).encode(),
    "the XML entity nbsp is not allowed": tmx(unit("&nbsp;", "b")).encode(),
    "nested more than 100 deep": tmx(unit("<hi>" * 5000, "b")).encode(),
    "within 16 MiB": tmx(unit("a" * 2**25, "b")).encode(),
    "not well-formed XML": tmx(UNITS).encode()[:-20],
    "it has EN-GB, de": tmx(UNITS.replace("fr-FR", "de")).encode(),
    "3 columns.*--columns": lines("1\t{fr}\t{en}"),
    "--source FILE --target FILE": lines("{fr}"),
    "damaged or unfinished Parquet": FILES["Parquet"][:-9],
    "line 4: cannot be read as JSONL": FILES["flat JSONL"] + b"{\n" + b"[" * 100_000 + b'\n{"fr": 1, "en": 2}\n',
}


@pytest.mark.parametrize("message", REFUSED)
def test_unusable_raw_text(tmp_path, message):
    with pytest.raises(UsageError, match=message):
        survey(texts_in(tmp_path, REFUSED[message]), "train", lenient=False)


@pytest.mark.parametrize(
    "language, text, tokens",
    [
        ("fr", "L’e\u0301té, «\u00a010\u202f000\u00a0€\u00a0» (3,5 %)…", 'L\' été , " 10000 € " ( 3,5 % ) ...'),
        ("en-GB", "Mr. O&apos;Neil\u2028isn't co\u00adauthor.\0", "Mr. O 'Neil isn 't coauthor ."),
    ],
)
def test_tokenising(language, text, tokens):
    pytest.importorskip("sacremoses")
    assert tokenise(text, language) == tokens.split()


@pytest.mark.parametrize("seed", range(10))
def test_drift_is_found_where_it_begins(seed):
    chance = np.random.default_rng(seed)
    source = chance.lognormal(4.5, 0.6, 2000)
    target = source * chance.lognormal(-0.1, 0.15, 2000)
    assert find_drift(source, target) is None
    start, shift = int(chance.integers(1500)), int(chance.choice([-3, -1, 1, 2]))
    target[start : start + 200] = np.roll(target, shift)[start : start + 200]
    row, found = find_drift(source, target)
    assert found == shift and abs(row - start) <= 5


def test_grow_diag_final_and_on_a_worked_example():
    # 0-0 is shared. 1-1 grows from it, and 1-2 from that. 4-4 stands alone with both words free; 0-5 has one taken.
    forward, backward = parse_links("0-0 1-2 4-4 0-5"), parse_links("0-0 1-1")
    assert grow_diag_final_and(forward, backward) == [(0, 0), (1, 1), (1, 2), (4, 4)]


@pytest.mark.parametrize("seed", range(20))
def test_symmetrised_links_lie_between_intersection_and_union(seed):
    chance = random.Random(seed)
    forward = {(chance.randrange(6), target) for target in chance.sample(range(6), 5)}
    backward = {(source, chance.randrange(6)) for source in chance.sample(range(6), 5)}
    links = set(grow_diag_final_and(forward, backward))
    assert forward & backward <= links <= forward | backward
    assert all(any(s == source or t == target for s, t in links) for source, target in forward | backward)
