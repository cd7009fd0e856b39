"""What kind of file this is, if it is not lines of text. A kind that we do not read is refused by its name."""

import re

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import marked_encoding
from rulesel_core.corpus.streams import read_chunks

PARQUET, TMX, JSON, JSONL, WMT_XML, SGML = "Parquet", "TMX", "JSON", "JSONL", "WMT XML", "WMT SGML or IWSLT XML"

_TO_TMX = "Convert it to TMX with the Translate Toolkit"
_BINARY = {
    b"7z\xbc\xaf\x27\x1c": ("a 7-Zip archive", "Unpack it with `7z x`"),
    b"Rar!\x1a\x07": ("a RAR archive", "Unpack it with `unrar x`"),
    b"\x04\x22\x4d\x18": ("an LZ4 file", "Unpack it with `lz4 -d`"),
    b"\xd0\xcf\x11\xe0": ("an Excel or Word file", "Save it as CSV, for example with `soffice --convert-to csv`"),
    b"%PDF-1.": ("a PDF file", "Extract its text with `pdftotext`, and align the sentences"),
    b"SQLite format 3\0": ("an SQLite database", "Export a table with `sqlite3 -csv -header`"),
    b"ARROW1\0": ("an Arrow file", "Save it as Parquet with `pyarrow.parquet.write_table`"),
    b"\xff\xff\xff\xff": ("an Arrow stream", "Save it as Parquet, for example with `Dataset.to_parquet`"),
    b"\xde\x12\x04\x95": ("a gettext MO file", f"{_TO_TMX}: `msgunfmt`, then `po2tmx`"),
    b"\x80\x04\x95": ("a Python pickle", "Save it as Parquet or CSV from Python"),
    b"\x80\x05\x95": ("a Python pickle", "Save it as Parquet or CSV from Python"),
}
_ROOTS = {
    "xliff": ("XLIFF", f"{_TO_TMX}: `xliff2po`, then `po2tmx`"),
    "ts": ("a Qt Linguist file", f"{_TO_TMX}: `ts2po`, then `po2tmx`"),
    "martif": ("TBX", f"{_TO_TMX}: `tbx2po`, then `po2tmx`"),
    "tbx": ("TBX", f"{_TO_TMX}: `tbx2po`, then `po2tmx`"),
    "cesalign": ("an XCES alignment", "Take OPUS' Moses or TMX download, or convert it with `opus_read -wm moses`"),
    "html": ("HTML", "If a download gave a web page, fetch the file again; otherwise extract its sentences"),
}
_TEXTS = {
    r'(?:#.*\n)*(?:msgctxt ".*\n)?msgid ".*\n(?:".*\n)*msg(?:str|id_plural)': (
        "a gettext PO file",
        f"{_TO_TMX}'s `po2tmx`",
    ),
    r"WEBVTT\b|\d+\r?\n\d\d:\d\d:\d\d[,.]\d+ --> ": (
        "a subtitle file (SRT or WebVTT)",
        "Extract its text, for example with the Translate Toolkit's `sub2po`, and align the sentences",
    ),
    r"version https://git-lfs": ("a Git LFS pointer", "Fetch the file itself with `git lfs pull`"),
}
_PROLOGUE = re.compile(r"\s*(?:<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*(?:\[.*?\]\s*)?>)", re.DOTALL | re.IGNORECASE)
_ROWS_BELOW_COMMENTS = re.compile(r'(?:(?://|#|```).*\n\s*){1,20}\{\s*"[^"\n]*"\s*:.*\}\r?\n')
_ROOT = re.compile(r"\s*<(?:[\w.-]+:)?([\w.-]+)[\s>/]")


def _foreign(url: str, name: str, remedy: str) -> UsageError:
    return UsageError(f"{url} is {name}, which rulesel does not read. {remedy}.")


def _markup(url: str, text: str) -> str | None:
    at = 0
    while prologue := _PROLOGUE.match(text, at):
        at = prologue.end()
    root = found[1].lower() if (found := _ROOT.match(text, at)) else ""
    declared = text[:9].lower().startswith(("<?xml", "<!doctype"))
    if root == "tmx" or (declared and not root):
        return TMX
    if root == "dataset" and re.search(r"<src\b", text):
        return WMT_XML
    has_segments = root and root not in _ROOTS and re.search(r"<seg\s+id\s*=", text, re.IGNORECASE)
    if has_segments or root in ("mteval", "srcset", "refset", "tstset") or (root == "seg" and "</seg>" in text):
        return SGML
    if declared or root in ("xliff", "cesalign"):
        raise _foreign(url, *_ROOTS.get(root, (f"XML that begins with <{root}>", "Export it as TMX or as plain text")))
    return None


def container_format(url: str) -> str | None:
    start = next(read_chunks(url), b"")[: 1 << 16]
    if start.startswith(b"PAR1\x15"):
        return PARQUET
    for magic, foreign in _BINARY.items():
        if start.startswith(magic):
            raise _foreign(url, *foreign)
    text = start.decode(marked_encoding(start) or "latin-1", "ignore").lstrip("\ufeff \t\r\n")
    for pattern, foreign in _TEXTS.items():
        if re.match(pattern, re.sub(r"\n\s+", "\n", text[:8192])):
            raise _foreign(url, *foreign)
    if text.startswith("<"):
        return _markup(url, text)
    if re.match(r'\[\s*(\{\s*"[^"\n]*"\s*:|\[\s*"|\]\s*$)', text):
        return JSON
    if re.match(r'\{\s*"[^"\n]*"\s*:|\[ *".*", *".*"\] *\r?(\n|$)', text):
        # A value that is spread over lines, or that fills all that was read, is not one of many lines.
        return JSONL if re.search(r"^[{\[].*[}\]][ \t,]*\r?$", text, re.MULTILINE) else JSON
    return JSONL if _ROWS_BELOW_COMMENTS.match(text) else None
