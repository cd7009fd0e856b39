"""The one place that starts child processes. They import nothing from the working folder, and end when we do."""

import contextlib
import os
import pickle
import selectors
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import IO, Any, TypeVar, cast

from rulesel_core.base import child_main, limits
from rulesel_core.base.errors import UsageError

Result = TypeVar("Result")

_SECONDS_TO_END = 2.0


class Child:
    """A Python that runs `entry`, such as "package.module:function", with `arguments` as its `sys.argv[1:]`.

    Leaving the `with` ends it. So does, on Linux, the end of the thread that started it.
    """

    def __init__(
        self, entry: str, arguments: Sequence[str] = (), environment: Mapping[str, str] = {}, answers: bool = False
    ) -> None:
        path = _without_working_folder(folder for folder in sys.path if isinstance(folder, str))
        variables = {**os.environ, **limits.thrifty_environment(), **environment}
        if "PYTHONPATH" in variables:  # `PYTHONPATH=$PYTHONPATH:lib` leaves an empty entry, the working folder
            variables["PYTHONPATH"] = _without_working_folder(variables["PYTHONPATH"].split(os.pathsep))
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        with limits.starting_a_process():
            self._process = subprocess.Popen(
                [sys.executable, child_main.__file__, str(os.getpid()), path, entry, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE if answers else self._log,
                stderr=self._log,
                env=variables,
            )
        self.pid = self._process.pid
        self.input, self.output = cast(IO[bytes], self._process.stdin), cast(IO[bytes], self._process.stdout)

    def finish(self) -> int:
        """Close its input, and wait for its status."""
        with contextlib.suppress(BrokenPipeError):
            self.input.close()
        return self._process.wait()

    def last_line(self) -> str:
        """Of all that it has printed."""
        self._log.seek(0)
        return self._log.read().decode(errors="replace").strip().rpartition("\n")[2].strip()

    def failure(self, name: str, remedy: str, status: int | None = None) -> UsageError:
        """Why it ended, or the program that it ran did with `status`. The `remedy` is for a lack of memory."""
        status, said = self.finish() if status is None else status, self.last_line()
        return UsageError(f"{name} ended with status {status} ({said or 'no message'}). {limits.advice(said, remedy)}")

    def __enter__(self) -> "Child":
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._process.terminate()  # which lets it end children of its own
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_SECONDS_TO_END)
        finally:
            self._process.kill()
            self.finish()
            self._log.close()
            if self.output:
                self.output.close()


def _is_working_folder(folder: str) -> bool:
    try:
        return os.path.samefile(folder or ".", ".")
    except OSError:
        return False


def _without_working_folder(folders: Iterable[str]) -> str:
    """It stays if rulesel itself is imported from there, since the child must run this very code."""
    stays = _is_working_folder(child_main.HOME)
    return os.pathsep.join(folder for folder in folders if stays or not _is_working_folder(folder))


class Processes(contextlib.ExitStack):
    """Up to `count` children that call functions, for work that holds the GIL. They start when they are first needed.

    The pools of joblib and of the standard library import from the working folder, and outlive a killed parent.
    """

    def __init__(self, count: int, name: str, remedy: str, environment: Mapping[str, str] = {}) -> None:
        super().__init__()
        self._count, self._name, self._remedy, self._environment = count, name, remedy, environment
        self._children: list[Child] = []

    def starmap(self, function: Callable[..., Result], calls: Iterable[Sequence[Any]]) -> Iterator[Result]:
        """The result of each call, in order. Take all of them before asking for more."""
        waiting = list(enumerate(calls))[::-1]
        total = len(waiting)
        while len(self._children) < min(self._count, total):
            child = Child(f"{__name__}:serve", [self._name], self._environment, answers=True)  # named for `ps`
            self._children.append(self.enter_context(child))
        idle, results = list(self._children), dict[int, Result]()
        with selectors.DefaultSelector() as busy:
            for wanted in range(total):
                while wanted not in results:
                    while idle and waiting:
                        child, (number, arguments) = idle.pop(), waiting.pop()
                        with contextlib.suppress(BrokenPipeError):  # then there is no answer either
                            pickle.dump((function, arguments), child.input)
                            child.input.flush()
                        busy.register(child.output, selectors.EVENT_READ, (child, number))
                    for key, _ in busy.select():
                        child, number = busy.unregister(key.fileobj).data
                        results[number] = self._answer(child)
                        idle.append(child)
                yield results.pop(wanted)

    def _answer(self, child: Child) -> Any:
        try:
            result, error = pickle.load(child.output)
        except (EOFError, pickle.UnpicklingError):
            raise child.failure(self._name, self._remedy) from None
        if isinstance(error, subprocess.CalledProcessError):
            raise child.failure(self._name, self._remedy, error.returncode)
        if error is not None:
            raise error
        return result


def _leave(*_: object) -> None:
    """By an exception, on which `subprocess.run` ends its child. A second signal would come in the way of that."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit(128 + signal.SIGTERM)


def serve() -> None:
    """The children's side of `Processes`."""
    signal.signal(signal.SIGTERM, _leave)
    with open(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # what a library prints is no answer
        while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer: tuple[Any, Exception | None] = function(*arguments), None
            except Exception as error:
                answer = None, error
            pickle.dump(answer, answers)
            answers.flush()
