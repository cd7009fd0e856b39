"""Readers of what rulesel writes for others: the report, the tables in the docs, and rules for Moses."""

import html
import html.parser
import re


class Page(html.parser.HTMLParser):
    """The tags of a page, and the text of each section by its heading."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.sections, self._texts, self._in_heading = [], {}, [], False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._in_heading = tag == "h2"

    def handle_data(self, data):
        if self._in_heading:
            self._texts, self._in_heading = self.sections.setdefault(data, []), False
        else:
            self._texts.append(data)


def documented(page, heading):
    """The names and types in the tables under a heading; a row may name several columns."""
    section = re.split("^## ", page.split(f"## {heading}\n")[1], flags=re.MULTILINE)[0]
    rows = re.findall(r"^\| (`.*?`) \| (.*?) \|", section, re.MULTILINE)
    return [(name, type_) for names, type_ in rows for name in re.findall("`(.*?)`", names)]


def read_moses(line):
    """As Moses reads it: any token in brackets is a label, and only the links pair the holes."""
    source, target, scores, links, counts, *_ = line.split("|||")
    (*source, source_label), (*target, target_label) = (side.strip(" ").split(" ") for side in (source, target))
    assert source_label == target_label == "[X]" and "|" not in "".join(source + target)
    links = [tuple(map(int, link.split("-"))) for link in links.split()]
    holes = [at for at, symbol in enumerate(source) if symbol[0] == "[" and symbol[-1] == "]"]
    numbers = {t: holes.index(s) + 1 for s, t in links if s in holes}
    assert {source[at] for at in holes} | {target[at] for at in numbers} <= {"[X][X]"}
    source = tuple(holes.index(at) + 1 if at in holes else html.unescape(word) for at, word in enumerate(source))
    target = tuple(numbers.get(at) or html.unescape(word) for at, word in enumerate(target))
    return (source, target), sorted(links), [float(number) for number in scores.split() + counts.split()]
