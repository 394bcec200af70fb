"""Writing files so that a failure never damages earlier results."""

import signal
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike, fsync
from pathlib import Path

from lgmm_ppl.errors import InputError

StrPath = str | PathLike[str]


def check_writable(folder: StrPath) -> None:
    """Prove that the folder can be written or made, and leave nothing behind."""
    try:
        path = Path(folder).absolute()
        nearest = next(p for p in (path, *path.parents) if p.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from None


def is_same_file(path: Path, other: Path | None) -> bool:
    """By whatever name or link each is reached."""
    return other is not None and path.exists() and other.exists() and path.samefile(other)


def check_spared(source: Path | None, outputs: Iterable[Path]) -> None:
    """Refuse outputs that would overwrite the input."""
    if any(is_same_file(path, source) for path in outputs):
        raise InputError(f"The results would overwrite the input {source}. Choose another folder (--out).")


def write_atomically(contents: Mapping[Path, str], stale: Iterable[Path] = ()) -> None:
    """Write every file in full under a temporary name, and only then rename them all and remove the stale."""
    staged = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp") for path in contents}
    for path in contents:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder.")
        check_writable(path.parent)
    try:
        for path, text in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with staged[path].open("w", encoding="utf-8", newline="") as file:
                file.write(text)
                file.flush()
                fsync(file.fileno())
        with _interrupts_deferred():
            for path, temporary in staged.items():
                temporary.replace(path)
            for path in stale:
                path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Ctrl-C between two renames would leave one run's files beside another's."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught:
        signal.raise_signal(signal.SIGINT)
