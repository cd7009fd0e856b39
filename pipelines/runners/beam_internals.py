"""All that rulesel assumes of Beam's private parts.

They may change in any release, so `pyproject.toml` allows only the release of Beam that the tests have run with.
"""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Collection, Iterator
from typing import Any, NoReturn

import apache_beam as beam
import grpc
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions, _BeamArgumentParser
from apache_beam.portability import python_urns
from apache_beam.portability.api import beam_fn_api_pb2_grpc
from apache_beam.runners.portability.fn_api_runner import fn_runner, worker_handlers
from apache_beam.runners.worker import statesampler
from apache_beam.transforms import core
from apache_beam.utils import retry, thread_pool_executor

from rulesel_core.base.errors import UsageError

RunBundle = Callable[[Callable[[], Any]], Any]
"""Is given each bundle as a function, in the thread that must call it."""


_read_arguments = core.get_function_args_defaults
_arguments_of_methods: dict[Any, tuple[list[str], list[Any]]] = {}


def _remembered_arguments(function: Any) -> tuple[list[str], list[Any]]:
    """Beam reads the signature of every method of a step many times over, which is half the time of a small job."""
    if not (inspect.ismethod(function) and str(function.__module__).startswith("apache_beam.")):
        return _read_arguments(function)
    if function.__func__ not in _arguments_of_methods:
        _arguments_of_methods[function.__func__] = _read_arguments(function)
    names, defaults = _arguments_of_methods[function.__func__]
    return [*names], [*defaults]


core.get_function_args_defaults = _remembered_arguments


def pipeline_in_threads(flags: list[str], workers: int, run_bundle: RunBundle) -> beam.Pipeline:
    options = _CachedOptions(flags, direct_num_workers=workers, direct_running_mode="in_memory")
    return beam.Pipeline(fn_runner.FnApiRunner(provision_info=_Provision(run_bundle)), options)


class _Provision(fn_runner.ExtendedProvisionInfo):
    """The one object that Beam hands from a runner to its workers."""

    def __init__(self, run_bundle: RunBundle) -> None:
        super().__init__()
        self.run_bundle = run_bundle

    def for_environment(self, _: object) -> "_Provision":
        return self


@worker_handlers.WorkerHandler.register_environment(python_urns.EMBEDDED_PYTHON, None)
class _Worker(worker_handlers.EmbeddedWorkerHandler):
    """Beam's own worker in any other pipeline."""

    def start_worker(self) -> None:
        if isinstance(self.provision_info, _Provision):
            push, get = self.push, self.bundle_processor_cache.get  # type: ignore[has-type]
            self.push = lambda request: self.provision_info.run_bundle(lambda: push(request))
            self.bundle_processor_cache.get = lambda *names: _without_sampling(get(*names))


def _without_sampling(processor: Any) -> Any:
    """Each stage would end by waiting up to 0.2 s for the thread that times its steps. Counters do not need it."""
    sampler = processor.state_sampler
    sampler.start = lambda: statesampler.set_current_tracker(sampler)
    sampler.stop_if_still_running = lambda: statesampler.set_current_tracker(None)
    return processor


class _CachedOptions(PipelineOptions):
    """Beam asks for a view several times for each transform, and builds an argument parser for each."""

    view_as = functools.lru_cache(maxsize=64)(PipelineOptions.view_as)


def as_raised(error: BaseException) -> BaseException:
    """Beam copies an error to add the step's name, which turns an OSError into a RuntimeError."""
    original = error
    while getattr(original, "_tagged_with_step", False) and original.__context__ is not None:
        original = original.__context__
    return original if isinstance(original, UsageError | OSError | KeyboardInterrupt | MemoryError) else error


class _FlagParser(_BeamArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See Beam's documentation of pipeline options.")


def read_flags(flags: list[str]) -> tuple[dict[str, Any], list[str], Collection[str]]:
    """The options' values, the words that Beam does not know, and all flags that it does."""
    parser = _FlagParser(add_help=False, allow_abbrev=False)
    for group in {str(group): group for group in PipelineOptions.__subclasses__()}.values():
        group._add_argparse_args(parser)
    parser.set_defaults(direct_num_workers=None)
    given, unknown = parser.parse_known_args(flags)
    return vars(given), unknown, parser._option_string_actions


def portable_form(pipeline: beam.Pipeline) -> Any:
    """The graph that Beam would send to a job server."""
    from apache_beam.runners.portability.portable_runner import PortableRunner

    pipeline.runner = PortableRunner()
    pipeline.runner.run_portable_pipeline = PortableRunner._optimize_pipeline
    return pipeline.run()


@contextlib.contextmanager
def workers_in_this_process() -> Iterator[str]:
    """The address of a pool for `--environment_type LOOPBACK`. Despite the name, Beam's listens on every interface."""
    from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer

    server = grpc.server(thread_pool_executor.shared_unbounded_instance())
    beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(BeamFnExternalWorkerPoolServicer(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield f"127.0.0.1:{port}"
    finally:
        server.stop(1).wait()


class _QuietCloudOptions(GoogleCloudOptions):
    def _warn_if_soft_delete_policy_enabled(self, _: str) -> None:
        """Beam would search for credentials despite --no_auth, to log a line that nobody sees here."""


class DataflowOptions(PipelineOptions):
    def view_as(self, cls: type) -> PipelineOptions:
        return super().view_as(_QuietCloudOptions if cls is GoogleCloudOptions else cls)


def load_dataflow_client() -> None:
    """Raises `ImportError` without the `dataflow` extra."""
    from apache_beam.runners.dataflow import dataflow_runner

    importlib.import_module("apache_beam.runners.dataflow.internal.apiclient")
    # Beam lacks it if a local run in this process came first; see `beam_import`.
    dataflow_runner.dataflow_api = importlib.import_module("google.cloud.dataflow")
    # Without apitools, which it needs for nothing else, Beam cannot tell a refusal from a fault and retries both.
    retry.GoogleAPICallError = importlib.import_module("google.api_core.exceptions").GoogleAPICallError


@contextlib.contextmanager
def refusals_not_retried() -> Iterator[None]:
    """While it stages files for Dataflow, Beam takes a refusal for a passing fault, and retries it for minutes."""
    from apache_beam.runners.dataflow.internal.apiclient import DataflowApplicationClient
    from google.api_core.exceptions import Forbidden, NotFound

    stage_file = DataflowApplicationClient.stage_file

    def stage_or_refuse(client: Any, folder: str, *arguments: Any, **options: Any) -> None:
        try:
            stage_file(client, folder, *arguments, **options)
        except OSError as error:
            if isinstance(refusal := error.__context__, Forbidden | NotFound):
                raise retry.PermanentException(
                    f"Cloud Storage answered {refusal.code:d} for {folder}. Check that the bucket exists, and that you "
                    "have storage.buckets.get on it and may read and write its objects"
                ) from error
            raise

    DataflowApplicationClient.stage_file = stage_or_refuse
    try:
        yield
    finally:
        DataflowApplicationClient.stage_file = stage_file


def dataflow_errors(result: Any) -> list[str]:
    """The first page of a job's error messages."""
    messages, _ = result._runner.dataflow_client.list_messages(result.job_id(), minimum_importance="JOB_MESSAGE_ERROR")
    return [message.message_text for message in messages]
