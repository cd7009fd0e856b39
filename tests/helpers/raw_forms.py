"""Writers of French and English pairs in every form that is read. Each takes a path and returns what to name."""

import csv
import gzip
import io
import json
import tarfile
import zipfile
from xml.sax.saxutils import escape

import pyarrow as pa
import pyarrow.parquet as pq


def unit(fr, en):
    return f'<tu><tuv xml:lang="EN-GB"><seg>{en}</seg></tuv><tuv xml:lang="fr-FR"><seg>{fr}</seg></tuv></tu>\n'


def tmx(units, prologue='<?xml version="1.0"?>\n<!DOCTYPE tmx SYSTEM "tmx14.dtd">'):
    return f'{prologue}\n<tmx version="1.4"><header/><body>\n{units}</body></tmx>'


def parquet(table, **options):
    pq.write_table(table, sink := pa.BufferOutputStream(), **options)
    return sink.getvalue().to_pybytes()


def zipped(files):
    with zipfile.ZipFile(stored := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return stored.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(stored := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return stored.getvalue()


def delimited(rows, **options):
    csv.writer(text := io.StringIO(), **options).writerows(rows)
    return text.getvalue().encode()


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def _side(pairs, side):
    return "".join(pair[side].replace("\n", " ") + "\n" for pair in pairs).encode()


def _segments(pairs, side):
    return "".join(f'<seg id="{number}">{escape(pair[side])}</seg>\n' for number, pair in enumerate(pairs, 1))


def _tmx(pairs, **options):
    return tmx("".join(unit(escape(fr), escape(en)) for fr, en in pairs), **options)


def _keyed(pairs):
    return [{"en": en, "fr": fr} for fr, en in pairs]


def _numbered(pairs):
    return [(number, en, fr) for number, (fr, en) in enumerate(pairs)]


def _wmt_xml(pairs):
    parts = (
        f'<src lang="fr"><p>{_segments(pairs, 0)}</p></src><ref lang="en" translator="B">{_segments(pairs, 0)}</ref>'
    )
    parts += f'<ref lang="en" translator="A">{_segments(pairs, 1)}</ref><hyp lang="en">{_segments(pairs, 0)}</hyp>'
    return f'<?xml version="1.0"?>\n<dataset id="toy"><doc id="d">{parts}</doc></dataset>'.encode()


def _sgml(pairs, side, above=""):
    kind = ("srcset", "refset")[side]
    return f'{above}<{kind} setid="toy">\n<doc docid="d">\n<talkid>1</talkid>\n{_segments(pairs, side)}</doc></{kind}>'


ONE_FILE = {
    "CSV": lambda pairs: delimited([("fr", "en"), *pairs]),
    "CSV with semicolons": lambda pairs: delimited([("id", "English", "Français"), *_numbered(pairs)], delimiter=";"),
    "CSV with bars": lambda pairs: delimited([("fre", "eng"), *pairs], delimiter="|"),
    "CSV in UTF-16, all quoted": lambda pairs: delimited([("fr", "en"), *pairs], quoting=1).decode().encode("utf-16"),
    "CSV with languages in its rows": lambda pairs: delimited(
        [("src_lang", "tgt_lang", "src_text", "tgt_text")]
        + [("en", "fr", en, fr) if number % 2 else ("fr", "en", fr, en) for number, en, fr in _numbered(pairs)]
    ),
    "TSV": lambda pairs: delimited([("fr", "en"), *pairs], delimiter="\t"),
    "TSV, all quoted": lambda pairs: delimited([("n", "en", "fr"), *_numbered(pairs)], delimiter="\t", quoting=2),
    "JSONL": lambda pairs: gzip.compress(json_lines({"id": 1, "translation": row} for row in _keyed(pairs)), mtime=0),
    "flat JSONL": lambda pairs: json_lines({"target": en, "source": fr} for fr, en in pairs),
    "JSONL of arrays": json_lines,
    "JSONL of arrays below a header": lambda pairs: json_lines([("en", "fr"), *((en, fr) for fr, en in pairs)]),
    "JSONL of tokens": lambda pairs: json_lines({"fr": fr.split(), "en": en.split()} for fr, en in pairs),
    "JSONL with lists of languages": lambda pairs: json_lines(
        {"translation": {"language": ["en", "de", "fr"], "translation": [en, "Ja", fr]}} for fr, en in pairs
    ),
    "JSONL with a list of texts": lambda pairs: json_lines(
        {"texts": [{"lang": "en", "text": en}, {"lang": "fr", "text": fr}]} for fr, en in pairs
    ),
    "JSON array": lambda pairs: json.dumps(_keyed(pairs), indent=1, ensure_ascii=False).encode(),
    "JSON array on a line": lambda pairs: json.dumps(_keyed(pairs)).encode(),
    "JSON document": lambda pairs: json.dumps({"version": "1", "data": _keyed(pairs)}, indent=1).encode(),
    "JSON by column": lambda pairs: json.dumps(
        {name: {number: pair[side] for number, pair in enumerate(pairs)} for side, name in enumerate(("fr", "en"))}
    ).encode(),
    "Parquet": lambda pairs: parquet(pa.table({"translation": _keyed(pairs)}), row_group_size=7),
    "Parquet map": lambda pairs: parquet(pa.table({"t": pa.array(_keyed(pairs), pa.map_(pa.string(), pa.string()))})),
    "flat Parquet": lambda pairs: parquet(pa.Table.from_pylist(_keyed(pairs))),
    "TMX": lambda pairs: _tmx(pairs).encode(),
    "TMX in UTF-16": lambda pairs: _tmx(pairs, prologue='<?xml version="1.0" encoding="UTF-16"?>').encode("utf-16"),
    "WMT XML": _wmt_xml,
    "zip of TMX": lambda pairs: zipped({"README": b"Read me", "memory.tmx": _tmx(pairs)}),
    "zip as OPUS serves it": lambda pairs: zipped(
        {"LICENSE": b"", "T.en-fr.en": _side(pairs, 1), "T.en-fr.fr": _side(pairs, 0), "T.en-fr.xml": b"<cesAlign/>"}
    ),
    "zip of files named for their languages": lambda pairs: zipped({"eng": _side(pairs, 1), "fra": _side(pairs, 0)}),
    "tar": lambda pairs: tarred({"./t/c.fr.gz": gzip.compress(_side(pairs, 0), mtime=0), "./t/c.en": _side(pairs, 1)}),
    "tar.gz": lambda pairs: gzip.compress(tarred({"c.csv": ONE_FILE["CSV"](pairs), "._c.csv": b"\0"}), mtime=0),
}
SEVERAL_FILES = {
    "two files": lambda pairs: {".fr": _side(pairs, 0), ".en": _side(pairs, 1)},
    "WMT SGML": lambda pairs: {"-src.fr.sgm": _sgml(pairs, 0).encode(), "-ref.en.sgm": _sgml(pairs, 1).encode()},
    "IWSLT XML": lambda pairs: {
        f".{name}.xml": (_sgml(pairs, side, '<?xml version="1.0"?>\n<mteval>\n') + "</mteval>").encode()
        for side, name in enumerate(("fr", "en"))
    },
    "IWSLT text": lambda pairs: {
        f".{name}": b"<url>talk</url>\n<talkid>3</talkid>\n" + _side(pairs, side) + b"<reviewer></reviewer>\n"
        for side, name in enumerate(("fr", "en"))
    },
    "Parquet folder": lambda pairs: {
        "/part-2.parquet": ONE_FILE["Parquet"](pairs[:1]),
        "/part-10.parquet": ONE_FILE["Parquet"](pairs[1:]),
        "/part-11.parquet": parquet(pa.table({"fr": pa.array([], pa.string())})),
        "/_SUCCESS": b"",
    },
}


def _writer(files_of):
    def write(path, pairs):
        for ending, data in files_of(pairs).items():
            (file := path.parent / f"{path.name}{ending}").parent.mkdir(exist_ok=True)
            file.write_bytes(data)
        return str(path)

    return write


FORMS = {name: _writer(lambda pairs, encode=encode: {"": encode(pairs)}) for name, encode in ONE_FILE.items()}
FORMS |= {name: _writer(files_of) for name, files_of in SEVERAL_FILES.items()}
