"""The one owner of output folders: it claims, locks, resumes, replaces and cleans up. No other code deletes.

While a folder is claimed, every file that `storage` writes in it enters its file list, and none may replace a file
that the list lacks. Only listed files are ever deleted. `docs/files.md` has the promises.
"""

import contextlib
import os
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

from rulesel_core.base import storage, stores
from rulesel_core.base.checksums import Checksums
from rulesel_core.base.errors import Damaged, JobOutOfReach, UsageError
from rulesel_core.base.file_lists import (
    Entry,
    FileList,
    as_lines,
    file_entry,
    is_partial_list,
    owner_of,
    read_additions,
    read_file_list,
)
from rulesel_core.base.folder_kinds import WORK, FolderKind
from rulesel_core.base.object_streams import explained
from rulesel_core.base.progress import say, warn

_REGISTERING = threading.Lock()


def in_the_way(url: str, kind: FolderKind | None = None) -> UsageError:
    why = f"{kind.file_list} does not list it as rulesel's" if kind else "it is not as rulesel writes it"
    return UsageError(f"{url} is in the way, and {why}, so it is never replaced. Move it, or choose another --out.")


class _Listing:
    """Lists what this process writes in a folder."""

    def __init__(self, url: str, kind: FolderKind) -> None:
        self.url, self.kind, self.has_checksums = storage.absolute(url), kind, kind is not WORK
        self._list, self._lock = FileList(self.url, kind), threading.RLock()
        self._gone: set[str] = set()
        self._unwritten: set[str] = set()
        self.users = 0

    def name_of(self, url: str) -> str:
        return storage.absolute(url).removeprefix(self.url.rstrip("/") + "/")

    def lists(self, name: str) -> bool:
        return name in self._list.files or name in self._list.temporary

    def is_list(self, url: str) -> bool:
        return self.name_of(url).startswith(self.kind.file_list)

    def before_writing(self, url: str, partial: str | None) -> None:
        name = self.name_of(url)
        entries = [{"temporary": self.name_of(partial)}] if partial else []
        if not self.lists(name):
            # A work file's path holds a digest, so an unlisted file there is one of ours whose list was damaged.
            if self.kind is not WORK and _is_there(url) and not self._was_written_elsewhere(name):
                raise in_the_way(url, self.kind)
            entries.append(file_entry(name))
            self._unwritten.add(name)
        self.add(entries)

    def before_showing(self, url: str, sums: Checksums) -> None:
        if self.name_of(url) not in self._list.temporary:
            self.add([file_entry(self.name_of(url), sums)])

    def after_writing(self, url: str, partial: str | None) -> None:
        with self._lock:
            self._unwritten.discard(self.name_of(url))
            self._list.temporary.discard(self.name_of(partial) if partial else "")

    def add(self, entries: list[Entry]) -> None:
        if entries:
            name = f"{self.kind.file_list}.{time.time_ns():016x}{uuid.uuid4().hex[:16]}"
            storage.write_bytes(storage.join(self.url, name), as_lines(entries))
            with self._lock:
                self._list.additions.append(name)
                for entry in entries:
                    self._list.take(entry)

    def remove(self, names: Iterable[str]) -> None:
        """Those of `names` that are listed."""
        listed = list(filter(self.lists, names))
        # The description goes first, so that a folder without some file is never taken for a finished one.
        for some in ({self.kind.description} & {*listed}, {*listed} - {self.kind.description}):
            _delete([storage.join(self.url, name) for name in some])
        with self._lock:
            self._gone.update(listed)
            self._list.temporary.difference_update(listed)
            for name in listed:
                self._list.files.pop(name, None)

    def gather(self, without: Collection[str] = ()) -> None:
        """Bring the workers' additions into the list, once they are done, and delete the files `without`."""
        self._list = self._stored()
        self.remove([*without, *self._list.temporary])
        self._store()

    def _was_written_elsewhere(self, name: str) -> bool:
        return name in self._stored().files

    def _stored(self) -> FileList:
        found = read_file_list(self.url, self.kind)
        if not found.is_stored and _is_there(found.url):
            raise in_the_way(found.url)
        if found.is_damaged or not found.is_stored:
            found.files = dict.fromkeys(self.kind.described_files(self.url)) | found.files
        return found

    def _store(self) -> None:
        with self._lock:
            storage.write_bytes(self._list.url, self._list.as_bytes())
            _delete([storage.join(self.url, name) for name in self._list.additions])
            self._list.additions = []


class OutputFolder(_Listing):
    """Entering claims the folder, and changes nothing in it. Leaving clears the temporary files away.

    `names` are further files that the command writes, or that must not lie beside them. `inputs` are what it reads.
    `recognises` tells by its content that an unlisted file with one of those names is ours.
    """

    def __init__(
        self,
        url: str,
        kind: FolderKind,
        overwrite: bool = False,
        names: Iterable[str] = (),
        inputs: Iterable[str] = (),
        recognises: Callable[[str], bool] = lambda url: False,
    ) -> None:
        super().__init__(url, kind)
        self.overwrite, self._inputs, self._recognises = overwrite, tuple(inputs), recognises
        self._names = tuple(filter(None, (kind.description, *kind.names, *names)))
        self._owner = ""  # from the first change on
        self._was_taken_over = self.had_whole_list = False
        self._handle: int | None = None
        self._appending: IO[bytes] | None = None
        self._made: list[str] = []

    @property
    def names(self) -> list[str]:
        """Of the files that are ours."""
        with self._lock:
            return sorted(self._list.files)

    @property
    def is_finished(self) -> bool:
        return self.holds(self.kind.description)

    @property
    def unfinished(self) -> dict[str, Any]:
        """What the last run told `begin`, unless it came to its end."""
        return self._list.unfinished

    def holds(self, name: str) -> bool:
        return name in self._list.files and storage.exists(storage.join(self.url, name))

    def checked(self, name: str) -> str:
        return self._list.checked(name)

    def can_reuse(self, name: str) -> bool:
        """Whether a file is ours, there and undamaged. Damage is reported, for the caller to do the work again."""
        if not self.holds(name):
            return False
        try:
            storage.check(self.checked(name))
        except Damaged as damage:
            say(f"{damage.url} is damaged, so that work is done again.")
            return False
        return True

    def check(self) -> None:
        """Refuse a folder that cannot be written without harm. Entering does so too."""
        if storage.is_file(self.url):
            raise UsageError(f"{self.url} is a file, and a folder is needed. Choose another --out, or move it.")
        self._list = self._stored()
        self._refuse_inputs()
        self.had_whole_list = self._list.is_stored and not self._list.is_damaged
        present = set(storage.names_in(self.url))
        self._list.temporary.update(name for name in present if is_partial_list(self.url, name, self.kind))
        is_new = not (self._list.is_stored or self._list.files or self._list.temporary)
        for name in (name for name in self._names if name.partition("/")[0] in present):
            url = storage.join(self.url, name.rstrip("/"))
            if not name.endswith("/"):
                if _is_there(url) and not self.lists(name):
                    self.adopt([name] * self._recognises(url))
                    self.refuse_foreign([name])
            elif storage.is_file(url):
                raise in_the_way(url, self.kind)
            elif is_new and not storage.is_empty_remote_folder(url):
                # Other tools would read them together with ours.
                self.refuse_foreign(name + inner for inner in storage.names_in(url))
        must_be_empty = is_new and self.kind.wants_empty and not self.overwrite
        if must_be_empty and present and not storage.is_empty_remote_folder(self.url):
            raise UsageError(
                f"{self.url} is not empty. Choose another --out, or add --overwrite to write beside its files."
            )

    def refuse_foreign(self, present: Iterable[str]) -> None:
        for name in present:
            if not self.lists(name):
                raise in_the_way(storage.join(self.url, name), self.kind)

    def adopt(self, names: Iterable[str]) -> None:
        """Take files for ours that the caller knows by their content."""
        self._list.files = dict.fromkeys(names) | self._list.files

    def begin(self, **facts: Any) -> None:
        """Mark the folder as ours, with what a later run needs to know to continue."""
        self._list.unfinished = facts
        self._store()

    def finish(self) -> None:
        self.refuse_if_taken_over()
        if self._list.unfinished:
            self.begin()

    def remove(self, names: Iterable[str]) -> None:
        if listed := list(filter(self.lists, names)):
            if not self._owner:
                self._store()
            super().remove(listed)
            if self.kind is not WORK:  # at once, since somebody may give a file of their own one of these names
                self._store()

    def clear(self, keeping: Callable[[str], bool] = lambda name: False) -> None:
        self.remove(name for name in self.names if not keeping(name))

    def gather(self, without: Collection[str] = ()) -> None:
        with self._lock:
            self.refuse_if_taken_over()
            self._take_additions()
            self.remove(without)
            self._store()

    def add(self, entries: list[Entry]) -> None:
        with self._lock:
            if entries and not self._owner:
                self._store()
            if self._appending is not None:
                self._appending.write(as_lines(entries))
                self._appending.flush()
                for entry in entries:
                    self._list.take(entry)
                return
        super().add(entries)

    def refuse_if_taken_over(self) -> None:
        """An object store has no lock, so there the later run wins."""
        if self._is_taken_over():
            raise UsageError(f"Another run has taken over {self.url}. Let it finish, or choose another --out.")

    def __enter__(self) -> "OutputFolder":
        try:
            self._lock_folder()
            self.check()
            with _REGISTERING:
                if storage.WATCHERS.setdefault(self.url, self) is not self:
                    raise self._busy()
            if self._list.is_damaged and self.kind is not WORK:
                warn(f"{self._list.url} is damaged, so some files there may go unchecked, or not be known as ours.")
            self.remove(list(self._list.temporary))
        except BaseException:
            self._release()
            raise
        return self

    def __exit__(self, error_type: type[BaseException] | None = None, *_: object) -> None:
        try:
            if self._is_taken_over():
                if error_type is None or issubclass(error_type, Exception):
                    self.refuse_if_taken_over()  # the cause of whatever went missing under this run
            elif self._owner and error_type is not JobOutOfReach:
                self._tidy()
        except (OSError, UsageError):
            if error_type is None or self._was_taken_over:  # otherwise the first error says more
                raise
        finally:
            self._release()

    def _is_taken_over(self) -> bool:
        if self._owner and not self._was_taken_over:
            self._was_taken_over = owner_of(self._list.url) != self._owner
        return self._was_taken_over

    def _was_written_elsewhere(self, name: str) -> bool:
        return False

    def _store(self, owner: str | None = None) -> None:
        with self._lock:
            self._list.owner = (self._owner or uuid.uuid4().hex) if owner is None else owner
            super()._store()
            self._owner = self._list.owner
            self._stop_appending()
            if storage.is_local(self.url) and self._owner:
                self._appending = open(self._list.url, "ab")  # noqa: SIM115

    def _take_additions(self) -> None:
        if self.kind is WORK:  # its stored list still has the files that this run has deleted
            for name, entries in read_additions(self.url, self.kind, known=self._list.additions).items():
                self._list.additions.append(name)
                for entry in entries:
                    self._list.take(entry)
            return
        stored = read_file_list(self.url, self.kind)  # a worker may have gathered them already
        self._list.additions = stored.additions
        self._list.temporary |= stored.temporary
        self._list.files |= {name: sums or self._list.files.get(name) for name, sums in stored.files.items()}

    def _stop_appending(self) -> None:
        if self._appending is not None:
            with contextlib.suppress(OSError):
                self._appending.close()
            self._appending = None

    def _tidy(self) -> None:
        self._take_additions()
        self._abort_uploads()
        _Listing.remove(self, [*self._list.temporary, *(name for name in self._unwritten if not self.holds(name))])
        if self._list.files or self._list.unfinished:
            self._store(owner="")
        else:
            _delete([storage.join(self.url, name) for name in (*self._list.additions, self.kind.file_list)])
            self._made += [self.url] * (self.kind is WORK and not os.path.islink(self.url))
        left = set(map(os.path.dirname, self._gone))
        folders = {name.rsplit("/", up)[0] for name in left if name for up in range(name.count("/") + 1)}
        _remove_if_empty(storage.join(self.url, name) for name in folders)

    def _abort_uploads(self) -> None:
        """Those of our files that a killed worker or run left open. The account may lack the right to list them."""
        with contextlib.suppress(OSError, UsageError), explained(self.url):
            for url, upload in stores.open_uploads(self.url):
                if self.lists(self.name_of(url)) or self.name_of(url) in self._gone:
                    system, path = storage.filesystem(url)
                    system.abort_mpu(*path.split("/", 1), upload)

    def _refuse_inputs(self) -> None:
        inputs = {storage.identity(url): url for url in self._inputs}
        if inputs:
            present = set(storage.names_in(self.url)).intersection(self._names)
            for url in (self.url, *(storage.join(self.url, name) for name in sorted({*self._list.files, *present}))):
                if clash := inputs.get(storage.identity(url)):
                    relation = "is" if url == self.url else "holds"
                    raise UsageError(f"--out {self.url} {relation} the input {clash}. Name another folder.")

    def _busy(self) -> UsageError:
        return UsageError(f"Another run is writing {self.url}. Wait for it, or choose another --out.")

    def _lock_folder(self) -> None:
        """The lock ends with the process, however that ends."""
        import fcntl

        if not storage.is_local(self.url) or os.path.isfile(self.url):
            return
        path = os.path.realpath(self.url)
        missing = [path]
        while not os.path.exists(missing[-1]):
            missing.append(os.path.dirname(missing[-1]))
        try:
            os.makedirs(path, exist_ok=True)
        except OSError as error:
            flag = "--scratch" if self.kind is WORK else "--out"
            raise UsageError(f"Cannot make the folder {self.url}: {error.strerror}. Choose another {flag}.") from None
        self._handle = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise self._busy() from None
        except OSError:
            pass  # a file system without locks is treated like an object store
        self._made = missing[:1] if self.kind is WORK and len(missing) > 1 else missing[:-1]

    def _release(self) -> None:
        with _REGISTERING:
            if storage.WATCHERS.get(self.url) is self:
                del storage.WATCHERS[self.url]
        self._stop_appending()
        _remove_if_empty(self._made)
        if self._handle is not None:
            os.close(self._handle)
        self._handle, self._owner, self._made = None, "", []


@contextlib.contextmanager
def listing_writes(url: str, kind: FolderKind) -> Iterator[None]:
    """For a worker, whose folder may be claimed by another machine, or by nobody."""
    with _REGISTERING:
        listing = storage.WATCHERS.setdefault(storage.absolute(url), _Listing(url, kind))
        assert isinstance(listing, _Listing)
        listing.users += 1
    try:
        yield
    finally:
        with _REGISTERING:
            listing.users -= 1
            if not listing.users and not isinstance(listing, OutputFolder):
                del storage.WATCHERS[listing.url]


def _listing_of(url: str) -> _Listing | None:
    found = storage.watcher_of(url)
    return found if isinstance(found, _Listing) else None


def gather(folder: str, without: Collection[str] = ()) -> None:
    """Within `listing_writes`: end a folder's list after its last file, and delete the files `without`."""
    listing = storage.WATCHERS[storage.absolute(folder)]
    assert isinstance(listing, _Listing)
    listing.gather(without)


def announce(urls: Collection[str], temporary: bool = False) -> None:
    """List files of one claimed folder ahead: to list many at once, or because another program will write them."""
    if urls and (listing := _listing_of(next(iter(urls)))):
        names = [listing.name_of(url) for url in urls]
        listing.add([{"temporary": name} if temporary else file_entry(name) for name in names])


def is_unlisted(url: str) -> bool:
    """Whether it lies in a claimed folder whose list lacks it."""
    listing = _listing_of(url)
    return isinstance(listing, OutputFolder) and not listing.lists(listing.name_of(url))


def discard(urls: Collection[str], folder: str | None = None) -> None:
    """Delete spent files of one claimed folder. A worker names the work `folder` that it was told of them in."""
    listing = _listing_of(next(iter(urls), ""))
    if isinstance(listing, OutputFolder):
        listing.remove(map(listing.name_of, urls))
    elif folder is not None:
        _delete([url for url in urls if url.startswith(storage.join(folder, ""))])


@contextlib.contextmanager
def temporary_files(folder: str | None, prefix: str, *names: str) -> Iterator[str]:
    """A new folder within `folder`, or else among the system's temporary files, for others to write `names` in.

    They are deleted on leaving. After a kill, or if a job may still need them, the next run in `folder` does it.
    """
    inner = storage.join(storage.absolute(folder or tempfile.gettempdir()), prefix + uuid.uuid4().hex)
    urls = [storage.join(inner, name) for name in names]
    announce(urls, temporary=True)
    try:
        if storage.is_local(inner):
            os.makedirs(inner, 0o777 if folder else 0o700)
        yield inner
    except JobOutOfReach:
        urls = []
        raise
    finally:
        discard(urls, inner)
        _remove_if_empty([inner])


def _is_there(url: str) -> bool:
    """A link that leads nowhere is somebody's too."""
    return os.path.lexists(storage.absolute(url)) if storage.is_local(url) else storage.exists(url)


def _delete(urls: list[str]) -> None:
    """Files of one store, never a folder. Of a link, the link itself."""
    if urls and not storage.is_local(urls[0]):
        system = storage.filesystem(urls[0])[0]

        def delete(url: str) -> None:
            # `rm` takes many at once, but reads `*`, `?` and `[` as a pattern, and on S3 it hides a refusal.
            with contextlib.suppress(FileNotFoundError), explained(url):
                system.rm_file(system._strip_protocol(url))

        with ThreadPoolExecutor(16 if stores.is_object_store(urls[0]) else 1) as pool:
            list(pool.map(delete, urls))
        return
    for path in map(storage.absolute, urls):
        if os.path.islink(path) or not os.path.isdir(path):
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                os.remove(path)


def _remove_if_empty(folders: Iterable[str]) -> None:
    for folder in sorted(filter(storage.is_local, folders), reverse=True):
        with contextlib.suppress(OSError):
            os.rmdir(folder)
