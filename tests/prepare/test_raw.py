"""Raw text in tables, archives and markup. All text here is model-written."""

import gzip
import json
import random
import tracemalloc

import pyarrow as pa
import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.prepare.raw import find_raw_text
from rulesel_core.prepare.survey import survey
from tests.helpers.corpus_files import write
from tests.helpers.raw_forms import FORMS, ONE_FILE, delimited, json_lines, parquet, tarred, tmx, unit, zipped

pytest.importorskip("babel", reason="needs the prepare extra")

PAIRS = [("L'été, enfin !", "Summer, at last!"), ('Il dit "oui".', 'He says "yes".'), ("Oui | non", "Yes | no")]
AWKWARD = [
    *"\",;|\t\n\\<>&'{[#",
    '""',
    '","',
    "&amp;",
    "</seg>",
    "<tu>",
    "]]>",
    "NULL",
    "=1+1",
    "1-2",
    "\u2028",
    "😀",
    "fr",
]


def lines(pattern, above=""):
    return (above + "".join(pattern.format(fr=fr, en=en, n=n) + "\n" for n, (fr, en) in enumerate(PAIRS))).encode()


def texts_at(name, languages=("fr", "en"), **options):
    return find_raw_text([str(name)], languages, ReadingOptions(**options))


def texts_in(tmp_path, data, **options):
    (tmp_path / "raw").write_bytes(data if isinstance(data, bytes) else data.encode())
    return texts_at(tmp_path / "raw", **options)


def pairs_of(texts):
    return [pair.fault or (pair.source, pair.target) for text in texts for pair in text.pairs()]


def pairs_in(tmp_path, data, **options):
    return pairs_of(texts_in(tmp_path, data, **options))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_back_awkward_pairs(tmp_path, form):
    for seed in range(8):
        chance = random.Random(seed)

        def cell(word, chance=chance):
            pieces = [word, *chance.choices([*AWKWARD, " ", " ", "été", "mot"], k=chance.randint(0, 6))]
            return "".join(chance.sample(pieces, len(pieces)))

        pairs = [PAIRS[0]] + [(cell("un chat"), cell("a cat")) for _ in range(chance.choice([1, 5, 40]))]
        read = pairs_of(texts_at(FORMS[form](tmp_path / f"c{seed}", pairs)))
        assert [[side.split() for side in pair] for pair in read] == [[side.split() for side in pair] for pair in pairs]


@pytest.mark.parametrize("form", ["JSON array", "TMX", "CSV", "tar"])
def test_rows_may_straddle_chunks(tmp_path, form, monkeypatch):
    pairs = [(f"{fr} " * 700 + "x", en) for fr, en in PAIRS] * 9
    monkeypatch.setattr("rulesel_core.corpus.compression.CHUNK_BYTES", 4099)
    assert pairs_in(tmp_path, ONE_FILE[form](pairs)) == pairs


@pytest.mark.parametrize(
    "header",
    [
        "English\tFrench",
        "eng\tfra",
        "ENG_Latn\tfre",
        "Anglais\tFrançais",
        "Englisch\tFranzösisch",
        "English (US)\tFrench (Canada)",
        "en_XX\tfr_XX",
        "text_en\tsentenceFr",
        "English title\tFrench title",
        "target\tsource",
        "tgt_text\tSource text",
        "output\tinput",
        "english\tnon_english",
        "Translation\tFrench",
        "Phrase en anglais\tPhrase en français",
        "Version anglaise\tVersion française",
        "Eng.\tFr.",
        "English (United States)\tFrench (France)",
        "The English sentence as written\tThe French sentence as translated",
        "Cible\tSource",
    ],
)
def test_the_header_chooses_the_columns(tmp_path, header):
    assert pairs_in(tmp_path, lines("{en}\t{fr}", f"{header}\n")) == PAIRS


TABLES = {
    "no header": lines("{fr}\t{en}"),
    "bars": lines("{fr}|||{en}"),
    "ids named for the languages": lines("{n}\t{fr}\t{n}\t{en}", "fr_id\tfr_text\ten_id\ten_text\n"),
    "speakers": lines("Anne\tAnn\t{fr}\t{en}", "fr_speaker\ten_speaker\tfr_sentence\ten_sentence\n"),
    "a source that is the provenance": lines("the web\t{en}\t{fr}", "source\ten\tfr\n"),
    "row numbers without a heading": lines("{n}\t{en}\t{fr}", "en\tfr\n"),
    "codes in each row and no header": lines("eng\tfra\t{en}\t{fr}"),
    "a repeated header": lines("{fr}\t{en}", "fr\ten\n").replace(b"\nOui", b"\nfr\ten\nOui"),
    "CSV with no header": delimited(PAIRS),
    "CSV with padding": b'fr , en\n "L\'\xc3\xa9t\xc3\xa9, enfin !" , "Summer, at last!" \n' + delimited(PAIRS[1:]),
    "CSV as Spark writes it": delimited([("fr", "en"), *PAIRS], quoting=1, doublequote=False, escapechar="\\"),
    "TMX in Latin-1": tmx("".join(unit(*p) for p in PAIRS), '<?xml version="1.0" encoding="latin1"?>').encode("latin1"),
    "TMX of several regions": tmx("".join(unit(*pair) for pair in PAIRS).replace("fr-FR", "fr-CA", 1)),
    "a source that names a site": lines("a site\t{fr}\t{en}", "source\tinput\toutput\n"),
    "a source beside a source text": lines("a site\t{fr}\t{en}", "source\tsource_text\ttarget_text\n"),
    "the first of two regions": lines("{fr}\tAutre {n}\t{en}", "fr-FR\tfr-CA\ten\n"),
    "columns that pandas numbered": delimited([(0, 1), *PAIRS]),
    "bars after a number": lines("{n} |||{fr}|||{en}"),
    "bars before a score": lines("{fr}|||{en}||| 0.5"),
    "arrays below a header": json.dumps([("en", "fr"), *((en, fr) for fr, en in PAIRS)]),
    "lists of tokens": json_lines({"fr": fr.split(), "en": en.split()} for fr, en in PAIRS),
    "a list of one reference": json_lines({"fr": fr, "en": [en]} for fr, en in PAIRS),
    "a translation beside other keys": json_lines(
        {"title": {"fr": f"Titre {fr}", "en": f"Title {en}"}, "translation": {"fr": fr, "en": en}} for fr, en in PAIRS
    ),
    "files named for their languages": zipped({"c/french.txt": lines("{fr}"), "c/c_eng.txt": lines("{en}")}),
    "a table beside its notes": zipped({"fra.txt": lines("{fr}\t{en}"), "_about.txt": b"Notes"}),
    "a TMX file for each document": zipped(
        {f"{n}.tmx": tmx(unit(*pair)) for n, pair in enumerate(PAIRS)} | {"a.xml": ""}
    ),
    "JSON of conversations": json.dumps([{"id": "a", "talk": [{"fr": fr, "en": en} for fr, en in PAIRS]}]),
}


@pytest.mark.parametrize("table", TABLES)
def test_untidy_tables(tmp_path, table):
    assert pairs_in(tmp_path, TABLES[table]) == PAIRS


@pytest.mark.parametrize(
    "first",
    [
        ("Parlez français", "Speak English"),
        ("En français", "In French"),
        ("Oui", "Yes"),
        ("Texte source.", "Target text."),
    ],
)
def test_a_short_pair_is_no_header(tmp_path, first):
    assert pairs_in(tmp_path, lines("{fr}\t{en}", "\t".join(first) + "\n")) == [first, *PAIRS]


@pytest.mark.parametrize("separator", "\t;")
def test_a_title_above_the_header_is_counted_and_is_no_pair(tmp_path, separator):
    title = "Export\nFrench and English\nMade;today\nen;fr\n"
    texts = texts_in(tmp_path, lines("{en};{fr}", title).replace(b";", separator.encode()))
    assert pairs_of(texts) == ["malformed_line"] * 3 + PAIRS
    assert survey(texts, "train", lenient=False).pairs == 6


@pytest.mark.parametrize("above", [b"// An export\n", b"```json\n"])
def test_a_comment_above_json_lines_is_counted(tmp_path, above):
    assert pairs_in(tmp_path, above + ONE_FILE["flat JSONL"](PAIRS)) == ["malformed_line", *PAIRS]


def test_the_lower_row_of_a_header_in_two_rows_chooses(tmp_path):
    assert pairs_in(tmp_path, lines("{en}\t{fr}", "Source\tTarget\nEnglish\tFrench\n")) == ["malformed_line", *PAIRS]


def test_numbers_count_the_columns_of_the_rows_within_a_document(tmp_path):
    document = json.dumps({"data": [{"a": en, "b": fr} for fr, en in PAIRS]})
    assert pairs_in(tmp_path, document, columns=("2", "1")) == PAIRS


@pytest.mark.parametrize(
    "language, sentence",
    [("fr", "Le chat est sur la table {}."), ("ja", "ねこは{}ひきいます。"), ("yo", "Ológbò {} wà.")],
)
def test_sides_in_each_others_language(tmp_path, language, sentence, capsys):
    pairs, options = (
        [(sentence.format(n), f"The cat is on table {n}.") for n in range(9)],
        {"languages": (language, "en")},
    )
    straight, swapped = (delimited([pair[::step] for pair in pairs], delimiter="\t") for step in (1, -1))
    with pytest.raises(UsageError, match=f"seems to hold en where {language} is expected.*--columns 2,1"):
        texts_in(tmp_path, swapped, **options)
    assert pairs_in(tmp_path, swapped, columns=("2", "1"), **options) == pairs
    survey(texts_in(tmp_path, straight, **options), "train", lenient=False)
    assert "Warning" not in capsys.readouterr().err
    survey(texts_in(tmp_path, swapped.replace(b"\t", b" ||| "), **options), "train", lenient=False)
    assert "seem to be swapped" in capsys.readouterr().err


@pytest.mark.parametrize("line, sign", [("7\t{}", "have tabs"), ('<s id="7">{}</s>', "markup"), ("<P>\n{}", "markup")])
def test_columns_and_tags_in_plain_text_draw_a_warning(tmp_path, line, sign, capsys):
    prefix = write(tmp_path / "c", fr=[line.format(fr) for fr, _ in PAIRS], en=[line.format(en) for _, en in PAIRS])
    survey(texts_at(prefix), "train", lenient=False)
    assert capsys.readouterr().err.count(sign) == 2


def test_tags_of_talks_below_the_first_lines(tmp_path):
    prefix = write(tmp_path / "c", fr=["Oui", "<talkid>2</talkid>", "Non"], en=["Yes", "<talkid>2</talkid>", "No"])
    assert pairs_of(texts_at(prefix)) == [("Oui", "Yes"), ("Non", "No")]


def test_a_quoted_cell_may_span_lines(tmp_path):
    [text] = texts_in(tmp_path, 'Un\tOne\n"Il neige.\nRentrons."\t"It snows.\n\nHome."\nDeux\t"Two\n"\nTrois\tThree\n')
    assert [pair[:3] for pair in text.pairs()] == [
        (1, "Un", "One"),
        (2, "Il neige.\nRentrons.", "It snows.\n\nHome."),
        (6, "Deux", "Two\n"),
        (8, "Trois", "Three"),
    ]


def test_bare_quotes_in_a_plain_tsv_stay_text(tmp_path):
    pairs = [
        ('"Viens', "Come"),
        ('ici."', "here."),
        ('"Oui"', '"Yes"'),
        ('"Non', 'No"'),
        ('"Si" dit-il', '"So'),
        ("a", 'b"'),
    ]
    assert pairs_in(tmp_path, "".join(f"{fr}\t{en}\n" for fr, en in pairs)) == pairs


def test_a_stray_quote_in_a_csv_swallows_no_row(tmp_path):
    assert pairs_in(tmp_path, 'fr,en\n"Viens,Come\nici,here\n"Oui, là","Yes"\nun, deux,one\n') == [
        ('"Viens', "Come"),
        ("ici", "here"),
        ("Oui, là", "Yes"),
        "malformed_line",
    ]


@pytest.mark.parametrize("columns", [("3", "2"), ("b", "A"), ("b", "2")])
@pytest.mark.parametrize("encode", [json_lines, lambda rows: parquet(pa.Table.from_pylist(rows)), None])
def test_columns_by_name_or_number(tmp_path, columns, encode):
    rows = [{"score": 0.5, "a": en, "b": fr} for fr, en in PAIRS]
    data = encode(rows) if encode else lines("0.5\t{en}\t{fr}", "score\ta\tb\n")
    assert pairs_in(tmp_path, data, columns=columns) == PAIRS


def test_rows_of_other_languages_have_empty_sides(tmp_path):
    rows = [{"english": "Yes", "non_english": text, "lang": code} for text, code in (("Ja", "de"), ("Oui", "fr"))]
    assert pairs_in(tmp_path, json_lines(rows)) == [("", ""), ("Oui", "Yes")]


def test_our_languages_may_begin_far_down(tmp_path):
    units = unit("Ja", "Yes").replace("fr-FR", "de") * 400 + unit("Oui", "Yes")
    assert pairs_in(tmp_path, tmx(units))[-2:] == [("", "Yes"), ("Oui", "Yes")]


def test_the_indonesian_code_is_not_taken_for_a_column_of_ids(tmp_path):
    data = "id\ten\tind\n1\tYes\tYa\n2\tNo\tTidak\n"
    assert pairs_in(tmp_path, data, languages=("id", "en")) == [("Ya", "Yes"), ("Tidak", "No")]


@pytest.mark.parametrize(
    "segment, text",
    [
        ("la porte<ph>&lt;br/></ph>puis", "la porte puis"),
        ("है<ph/>फिर", "है फिर"),
        ("Nom<ph>{\\tab}</ph>Rue", "Nom Rue"),
        ('fin.<x id="1"/>Suite<ph/>.', "fin. Suite."),
        ("<bpt>&lt;td></bpt>un<ept>&lt;/td></ept><bpt>&lt;td></bpt>deux<ept>&lt;/td></ept>", "un deux"),
        ("<bpt>&lt;b></bpt>Nom<ept>&lt;/b></ept>Rue", "Nom Rue"),
        ("<bpt>&lt;b></bpt><hi>F</hi><ept>&lt;/b></ept>ichier", "Fichier"),
        ("l'<ph>&lt;img <sub>alt</sub>></ph>eau", "l'eau"),
        ("un\x0bdeux", "un deux"),
        ("un&#11;deux", "un deux"),
        ("Qui&nbsp;? &eacute;", "Qui\xa0? é"),
        ("R&D < 5 &unknown; &amp; <![CDATA[&]]>", "R&D < 5 &unknown; & &"),
        ("<b>ouvert", None),
        ("un \udcff", None),
    ],
)
def test_inline_codes_and_bad_characters_in_tmx(tmp_path, segment, text):
    data = tmx(unit("Un", "One") + unit(segment, "Two") + unit("Trois", "Three")).encode(errors="surrogateescape")
    [raw] = texts_in(tmp_path, data)
    assert pairs_of([raw]) == [("Un", "One"), (text, "Two") if text else "malformed_line", ("Trois", "Three")]
    assert [pair.line for pair in raw.pairs()] == [4, 5, 6]


def test_sgml_as_wmt_wrote_it(tmp_path):
    document = '<DOC docid=d sysid="{}">\n<seg id=1> {} </seg><!-- <seg id=9>x</seg> -->\n<seg id=2>a\n b</seg></DOC>\n'
    source = f"<srcset>\n{document.format('', 'R&D < 5 &amp; plus')}</srcset>"
    references = f"<refset>{document.format('A', 'First')}{document.format('B', 'Second')}</refset>"
    prefix = write(tmp_path / "c", fr_sgm=[source], en_sgm=[references])
    assert pairs_of(texts_at(prefix)) == [("R&D < 5 & plus", "First"), ("a b", "a b")]


def test_sgml_documents_in_another_order_are_refused(tmp_path):
    one, other = (f'<doc docid="{name}"><seg id="1">{name}</seg></doc>' for name in "xy")
    with pytest.raises(UsageError, match="document 'x' with 1 segments where .* has 'y'"):
        texts_at(write(tmp_path / "c", fr=[one, other], en=[other, one]))


def test_one_of_several_corpora_in_an_archive_is_named_as_in_a_folder(tmp_path):
    files = {f"d/{split}.{name}": f"{split} {name}".encode() for split in ("train", "test") for name in ("fr", "en")}
    (tmp_path / "c.tgz").write_bytes(gzip.compress(tarred(files)))
    with pytest.raises(UsageError, match=r"holds d/test, d/train\. Name one, as in \S+c\.tgz/d/test"):
        texts_at(tmp_path / "c.tgz")
    assert pairs_of(texts_at(tmp_path / "c.tgz/d/train")) == [("train fr", "train en")]


def test_a_folder_of_several_splits_is_not_merged(tmp_path):
    for split in ("train", "test"):
        (tmp_path / f"{split}-00000-of-00001.parquet").write_bytes(ONE_FILE["Parquet"](PAIRS))
    with pytest.raises(UsageError, match="holds the splits test and train"):
        texts_at(tmp_path)


def test_a_folder_of_several_tables_is_not_merged(tmp_path):
    for name in ("de-en", "fr-en/year=1", "fr-en/year=2"):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "part-0.csv").write_bytes(ONE_FILE["CSV"](PAIRS))
        (tmp_path / name / "part-1.csv").touch()
    with pytest.raises(UsageError, match="holds de-en, fr-en"):
        texts_at(tmp_path)
    assert pairs_of(texts_at(tmp_path / "fr-en")) == PAIRS * 2


BOMB = '<!DOCTYPE tmx [<!ENTITY a0 "ha">' + "".join(f'<!ENTITY a{n + 1} "{f"&a{n};" * 10}">' for n in range(9)) + "]>"
REFUSED = {
    "line 1: the XML entity a0 is not allowed": lambda: tmx(unit("&a9;", "b"), BOMB),
    "nested more than 100 deep": lambda: tmx(unit("<hi>" * 5000, "b")),
    "within 16 MiB": lambda: tmx(unit("a" * 2**25, "b")),
    "not well-formed XML": lambda: tmx(unit("a", "b") * 2)[:-20],
    "line 4: the byte 0xE9 is not UTF-8.*--encoding": lambda: tmx(unit("é", "b") * 3).encode("latin-1"),
    "it has EN-GB, de": lambda: tmx(unit("a", "b").replace("fr-FR", "de")),
    r"(?s)3 columns.*--columns 2,3.*1: 0\n  2: L'été, enfin !\n  3: Summer": lambda: lines("{n}\t{fr}\t{en}"),
    r"(?s)no columns that name both.*1 \(de\): L'été": lambda: lines("{fr}\t{en}", "de\ten\n"),
    r"(?s)2 \(sentence2\)": lambda: lines("{fr}\t{en}", "sentence1\tsentence2\n"),
    "several columns that could hold fr": lambda: lines("{fr}\t{fr}\t{en}", "fr_title\tfr_body\ten\n"),
    "line 5: the header comes again": lambda: lines("{fr}\t{en}", "fr\ten\n") + lines("{en}\t{fr}", "en\tfr\n"),
    "quotes its cells with '": lambda: delimited([("fr", "en"), *PAIRS], quoting=1, quotechar="'"),
    "directions, to judge by its column way": lambda: json_lines([{"src": "a", "tgt": "b", "way": "en-fr_FR"}]),
    "longer text than that of its column fr_pays": lambda: lines("Canton {n}\t{fr}\t{en}", "fr_pays\tcorps\ten\n"),
    "other languages or directions": lambda: json_lines([{"src": "a", "tgt": "b", "lp": "en-fr"}]),
    "numbers or identifiers": lambda: lines("{n}\t{fr}"),
    "--source FILE --target FILE": lambda: "Oui, merci.\nNon, merci.\n",
    "damaged or unfinished Parquet": lambda: ONE_FILE["Parquet"](PAIRS)[:-9],
    "Parquet file within an archive": lambda: zipped({"c.parquet": ONE_FILE["Parquet"](PAIRS)}),
    "line 4: cannot be read as JSONL": lambda: ONE_FILE["flat JSONL"](PAIRS) + b"{\n" + b"[" * 100_000 + b"\n1\n",
    "line 13: not valid JSON": lambda: ONE_FILE["JSON array"](PAIRS)[:-2],
    "a JSON value of more than 16 MiB": lambda: '[{"fr": "' + "a" * 2**25,
    "damaged or unfinished zip": lambda: ONE_FILE["zip of TMX"](PAIRS)[:-30],
    "damaged or unfinished tar": lambda: tarred({"c.fr": b"a\n" * 600, "c.en": b"b\n" * 600})[:3000],
    "more than 200 times its size": lambda: zipped({"c.tsv": b"a\tb\n" * 2**24 + b"a"}),
    "more than 10,000 files": lambda: zipped({str(number): b"" for number in range(10_001)}),
    "archive within an archive": lambda: tarred({"inner.zip": ONE_FILE["zip of TMX"](PAIRS)}),
    "holds one side": lambda: "<srcset><doc><seg id=1>Oui</seg></doc></srcset>",
    "ends before its </doc>": lambda: ONE_FILE["WMT XML"](PAIRS)[:-20],
    "is XLIFF.*xliff2po": lambda: '<?xml version="1.0"?>\n<!-- a note -->\n<xliff version="2.0"><file/></xliff>',
    "is a gettext PO file.*po2tmx": lambda: '# A note\n\nmsgid ""\nmsgstr ""\n',
    "is an Excel.*CSV": lambda: zipped({"[Content_Types].xml": b"", "xl/workbook.xml": b""}),
    "is a subtitle file": lambda: "1\n00:00:01,000 --> 00:00:02,000\nOui\n",
    "is HTML": lambda: "<!DOCTYPE html>\n<html><body>Not found</body></html>",
    "is a 7-Zip archive": lambda: b"7z\xbc\xaf\x27\x1c\0\4",
}


@pytest.mark.parametrize("message", REFUSED)
def test_unusable_raw_text(tmp_path, message):
    with pytest.raises(UsageError, match=message):
        survey(texts_in(tmp_path, REFUSED[message]()), "train", lenient=False)


@pytest.mark.parametrize("form", ["CSV", "flat JSONL", "JSON array", "TMX"])
def test_memory_does_not_grow_with_the_table(tmp_path, form, monkeypatch):
    def peak(rows):
        [text] = texts_in(tmp_path, ONE_FILE[form]([("un chat, " * 40, "a cat " * 40)] * rows))
        tracemalloc.start()
        try:
            assert sum(1 for _ in text.pairs()) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr("rulesel_core.corpus.compression.CHUNK_BYTES", 1 << 14)
    assert peak(3000) < 1.5 * peak(300)
