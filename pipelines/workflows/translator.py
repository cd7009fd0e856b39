"""A system that stays loaded between calls."""

import json
import os
import threading
from collections.abc import Iterable
from typing import Any, overload

from pipelines.workflows.calling import explaining_os_errors
from pipelines.workflows.settings import AnyPath, declared
from pipelines.workflows.translate import Loading
from rulesel_core.base import progress
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError
from rulesel_core.scoring.sentences import Sentence, as_sentences
from rulesel_core.translation.loaded import Mishaps


class Translator:
    """A tuned system, loaded and indexed once, so that a single sentence is answered at once.

    The `settings` are those of `translate` for the search, for parts that have moved, `workers` and `quiet`.
    Threads may share one, and then take turns.
    """

    def __init__(self, system: AnyPath, **settings: Any) -> None:
        if unknown := sorted(settings.keys() - declared(Loading)):
            raise UsageError(f"Translator has no setting {unknown[0]}. Choose from {', '.join(declared(Loading))}.")
        given = Loading(**settings)
        given.dataset = given.dataset and part_of_run(given.dataset, "dataset")
        given.model = [part_of_run(model, "model") for model in given.model]
        with progress.reporting(given.quiet, given.verbose), explaining_os_errors():
            self._loaded = given.load(part_of_run(os.fspath(system), "system"))
            self._loaded.decoder.index_table()
        self._lock, self._warned = threading.Lock(), set[str]()

    @overload
    def translate(self, sentences: str | Sentence, *, raw: bool | None = None, n_best: None = None) -> str: ...
    @overload
    def translate(
        self,
        sentences: str | Sentence | Iterable[str | Sentence],
        *,
        raw: bool | None = None,
        n_best: int | None = None,
    ) -> Any: ...
    def translate(self, sentences: Any, *, raw: bool | None = None, n_best: int | None = None) -> Any:
        """The translation of one sentence, or a list of those of many. With `n_best`, each is a dict as in `translate`.

        Text that looks raw is prepared as the training corpus was, and its translation is recased and detokenised.
        `raw` says whether it is.
        """
        given, mishaps, loaded = list(as_sentences(sentences)), Mishaps(), self._loaded
        with self._lock, progress.reporting(quiet=True):
            inputs, _ = loaded.reader(raw).from_strings(given, any_length=True)
            translated = loaded.translated(inputs, 1 if n_best is None else n_best, mishaps)
            lines = [line for some in translated for line in loaded.lines(some, as_json=n_best is not None)]
            for annotation in self._warned:
                del mishaps.lacking[annotation]
            self._warned.update(mishaps.lacking)
            mishaps.tell(from_files=False)
        results = lines if n_best is None else list(map(json.loads, lines))
        return results[0] if isinstance(sentences, str | Sentence) else results
