"""Tags, lemmas and trees from a spaCy pipeline, for tokens that are given and never change."""

import json
from collections.abc import Sequence
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.base.extras import import_extra
from rulesel_core.base.work_files import read_work, write_work
from rulesel_core.corpus.dependencies import Word, factor_line, project_tree
from rulesel_core.corpus.languages import base_language
from rulesel_core.corpus.spelling import unescape

SHARD_SENTENCES = 1000
_UNUSED = ("ner", "entity_ruler", "entity_linker", "textcat", "merge_entities", "merge_noun_chunks", "merge_subtokens")


class Annotator:
    def __init__(self, name: str) -> None:
        self._name = name
        self._spacy = import_extra("spacy", "annotate")
        try:
            self._pipeline = self._spacy.load(name, exclude=_UNUSED)
        except (OSError, ValueError, ImportError) as error:
            raise UsageError(
                f"Cannot load the spaCy pipeline {name} ({str(error).splitlines()[0]}) "
                f"Install it with `python -m spacy download {name}`, or give the folder of a saved pipeline."
            ) from None

    def check(self, language: str, need_trees: bool) -> tuple[str, ...]:
        """Which of "factors" and "trees" the pipeline gives, found by trying it."""
        if self._pipeline.lang not in ("xx", base_language(language)) and len(base_language(language)) == 2:
            raise UsageError(f"The spaCy pipeline {self._name} is for {self._pipeline.lang}. Name one for {language}.")
        [(factors, tree)] = self.annotate(["a b ."], lowercase=False)
        if not tree and (need_trees or not factors):
            lacking = "parser" if need_trees else "tagger and no parser"
            raise UsageError(f"The spaCy pipeline {self._name} has no {lacking}. Name a trained pipeline.")
        return tuple(name for name, given in (("factors", factors and not need_trees), ("trees", tree)) if given)

    def annotate(self, sentences: Sequence[str], lowercase: bool) -> list[tuple[str, str]]:
        """A line of factors and a line of brackets for each sentence. spaCy sees the text before it is lowercased."""
        documents = (self._document(sentence.split(" ")) for sentence in sentences)
        lines = []
        for sentence, document in zip(sentences, self._pipeline.pipe(documents, batch_size=64), strict=True):
            forms = (sentence.lower() if lowercase else sentence).split(" ")
            if len(document) != len(forms):
                raise UsageError(
                    f"The spaCy pipeline {self._name} merges or splits tokens. Save it without that component."
                )
            words = [
                Word(
                    form,
                    token.pos_ or token.tag_,
                    token.lemma_.lower() if lowercase else token.lemma_,
                    -1 if token.head.i == token.i else token.head.i,
                    token.dep_,
                )
                for form, token in zip(forms, document, strict=True)
            ]
            tagged = any(word.pos or word.lemma for word in words)
            tree = _constituents(document) or (project_tree(words) if document.has_annotation("DEP") else "")
            lines.append((factor_line(words) if tagged else "", tree))
        return lines

    def _document(self, tokens: list[str]) -> Any:
        words = [unescape(token) or token for token in tokens]
        spaces = [not (len(word) > 1 and word.endswith("'")) for word in words]
        # A line is one sentence, so that it gets one tree.
        starts = [position == 0 for position in range(len(words))]
        return self._spacy.tokens.Doc(self._pipeline.vocab, words=words, spaces=spaces, sent_starts=starts)


def _constituents(document: Any) -> str | None:
    """The brackets of a constituency component, which it gives as `Span._.parse_string`, the way benepar does."""
    try:
        trees = [sentence._.parse_string for sentence in document.sents]
    except Exception:  # no such extension, or benepar is imported but not in this pipeline: it raises a bare Exception
        return None
    return f"(ROOT {' '.join(' '.join(trees).splitlines())})" if trees and all(trees) else None


def annotate_shard(annotator: Annotator, url: str, lowercase: bool) -> int:
    """Read a JSON list of sentences and write their annotations beside it. Returns how many there were."""
    lines = annotator.annotate(json.loads(read_work(url)), lowercase)
    write_work(annotations_of(url), json.dumps(lines).encode())
    return len(lines)


def annotations_of(url: str) -> str:
    return url + ".annotated"
