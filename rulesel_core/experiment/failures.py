"""One system's failure must not cost the work on the others."""

import contextlib
import traceback
from collections.abc import Iterator

from rulesel_core.base import limits
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.experiment.plan import Entry
from rulesel_core.experiment.results import Results


@contextlib.contextmanager
def going_on(results: Results, entry: Entry) -> Iterator[None]:
    try:
        with limits.explained():
            yield
    except OSError:
        raise  # a full or failing disk would meet every system
    except Exception as error:
        is_explained = isinstance(error, UsageError)
        results.failed[str(entry)] = str(error) if is_explained else repr(error)
        say(f"{entry} failed, and the others go on: {error if is_explained else traceback.format_exc()}")
