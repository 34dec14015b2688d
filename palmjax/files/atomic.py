"""Writing that cannot spoil an earlier file, and the checks to make before any work is spent on an output."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from palmjax.files.errors import FileError, StrPath, system_cause
from palmjax.files.names import files_of


@contextmanager
def atomic_write(path: StrPath) -> Iterator[Path]:
    """Yield a temporary file that takes the place of ``path`` only if the block succeeds.

    After an error, a full disk or Ctrl-C, the earlier file is intact and the temporary one is gone. The
    temporary file has the suffix of ``path``, since libraries choose a format by it. A symbolic link is
    written through, and a file that is replaced passes on its permissions.
    """
    with _writing(path):
        target = _replaceable_target(path)
        temporary = _temporary_name(target)
        try:
            temporary.touch(exist_ok=False)
            yield temporary
            _flush_to_disk(temporary)
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            _discard(temporary)


@contextmanager
def atomic_update(path: Path) -> Iterator[tuple[Path, bool]]:
    """As `atomic_write`, for a file that is made from the earlier one; also yield whether there is one.

    Jobs that add to the same file take turns, or the last would discard what the others added.
    """
    with _writing(path), ExitStack() as stack:
        folder = _replaceable_target(path).parent
        with suppress(ImportError, OSError):  # Windows and some network file systems cannot lock a folder.
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        with atomic_write(path) as temporary:
            yield temporary, has_content(path)


def has_content(path: Path) -> bool:
    return os.path.isfile(path) and path.stat().st_size > 0  # noqa: PTH113 (the method raises on a long name)


def write_bytes(path: StrPath, content: bytes | memoryview) -> None:
    """Write atomically what a library has encoded in memory.

    Given a real file, NumPy and the libraries built on it write to its descriptor themselves, and can miss
    that the disk filled up during the last block. The short file would then replace the earlier one.
    """
    with atomic_write(path) as temporary:
        temporary.write_bytes(content)


def check_writable(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse an output that is one of ``inputs`` (under any name), is a folder, or cannot be written."""
    with _writing(path):
        target = _replaceable_target(path)
        sources = (file for source in inputs for file in files_of(source) if file.exists())
        if target.exists() and any(map(target.samefile, sources)):
            raise FileError(path, "is also an input; choose another name for the output")
        # Permission bits do not show a read-only mount or an access list, so try it.
        probe = _temporary_name(target)
        try:
            probe.touch(exist_ok=False)
        finally:
            _discard(probe)


@contextmanager
def _writing(path: StrPath) -> Iterator[None]:
    """Report the system's errors under the name that the user gave, not the temporary one."""
    try:
        yield
    except OSError as error:
        raise FileError(path, f"cannot be written: {system_cause(error)}") from error


def _replaceable_target(path: StrPath) -> Path:
    """Follow links, and refuse what a rename would destroy although it could not be opened for writing."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise FileError(path, "is a folder; give a file name")
    if not target.parent.is_dir():
        raise FileError(path, f"cannot be written: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise FileError(path, "cannot be written: it is a device or a pipe, not a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise FileError(path, "cannot be written: the file is read-only")
    return target


def _temporary_name(target: Path) -> Path:
    """A hidden name in the same folder, because a rename is atomic only within one file system."""
    return target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")


def _flush_to_disk(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _discard(path: Path) -> None:
    if path.exists():
        path.unlink()
