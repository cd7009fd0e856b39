"""Beam's FnApiRunner, pinned to threads in this process.

`DirectRunner` would download Prism when it can, and the other running modes listen on every interface.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability import python_urns
from apache_beam.runners.portability.fn_api_runner import fn_runner, worker_handlers
from apache_beam.runners.runner import PipelineResult
from apache_beam.runners.worker import statesampler

from pipelines.runners.beam_import import without_default_logging
from rulesel_core.base.errors import UsageError

SECONDS_TO_STOP = 10.0


class _Stopped(BaseException):
    """Ends a bundle whose pipeline has already failed."""


class _Crew:
    """The threads inside a bundle. Beam lets them work on after an error or Ctrl-C, however long that takes."""

    def __init__(self) -> None:
        self.first_error: BaseException | None = None
        self._threads: set[int] = set()
        self._changed = threading.Condition()

    def work(self, bundle: Callable[[], Any]) -> Any:
        try:
            try:
                with self._changed:
                    if self.first_error is not None:
                        raise _Stopped
                    self._threads.add(threading.get_ident())
                return bundle()
            finally:
                self._leave()
        except BaseException as error:
            self._leave()  # again, because `_Stopped` may have arrived during the first
            self.stop(error)
            raise

    def stop(self, error: BaseException) -> None:
        with self._changed:
            if self.first_error is None:
                self.first_error = error
                for thread in self._threads:
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Stopped))

    def wait(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._threads, SECONDS_TO_STOP)

    def _leave(self) -> None:
        with self._changed:
            self._threads.discard(threading.get_ident())
            self._changed.notify_all()


class _Provision(fn_runner.ExtendedProvisionInfo):
    def __init__(self, crew: _Crew) -> None:
        super().__init__()
        self.crew = crew

    def for_environment(self, _: object) -> "_Provision":
        return self


@worker_handlers.WorkerHandler.register_environment(python_urns.EMBEDDED_PYTHON, None)
class _Worker(worker_handlers.EmbeddedWorkerHandler):
    """Beam's own worker in any other pipeline."""

    def start_worker(self) -> None:
        if isinstance(self.provision_info, _Provision):
            push, get = self.push, self.bundle_processor_cache.get  # type: ignore[has-type]
            self.push = lambda request: self.provision_info.crew.work(lambda: push(request))
            self.bundle_processor_cache.get = lambda *names: _without_sampling(get(*names))


def _without_sampling(processor: Any) -> Any:
    """Each stage would end by waiting up to 0.2 s for the thread that times its steps. Counters do not need it."""
    sampler = processor.state_sampler
    sampler.start = lambda: statesampler.set_current_tracker(sampler)
    sampler.stop_if_still_running = lambda: statesampler.set_current_tracker(None)
    return processor


class _Options(PipelineOptions):
    """Beam asks for a view several times for each transform, and builds an argument parser for each."""

    view_as = functools.lru_cache(maxsize=64)(PipelineOptions.view_as)


def _as_raised(error: BaseException) -> BaseException:
    """Beam copies an error to add the step's name, which turns an OSError into a RuntimeError."""
    original = error
    while getattr(original, "_tagged_with_step", False) and original.__context__ is not None:
        original = original.__context__
    return original if isinstance(original, UsageError | OSError | KeyboardInterrupt | MemoryError) else error


def run_in_threads(build: Callable[[beam.Pipeline], None], flags: list[str], workers: int) -> PipelineResult:
    crew = _Crew()
    with without_default_logging():
        options = _Options(flags, direct_num_workers=workers, direct_running_mode="in_memory")
        pipeline = beam.Pipeline(fn_runner.FnApiRunner(provision_info=_Provision(crew)), options)
        build(pipeline)
        try:
            return pipeline.run()
        except BaseException as error:
            crew.stop(error)
            crew.wait()
    raise _as_raised(crew.first_error or RuntimeError("The pipeline stopped."))
