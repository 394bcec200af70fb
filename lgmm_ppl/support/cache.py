"""The folder in which JAX keeps compiled code between runs. JAX runs what it finds there, so it must be private."""

import contextlib
import os
import stat
import sys
from pathlib import Path

from lgmm_ppl.errors import InputError
from lgmm_ppl.support.files import check_writable

_ENTRIES = "*-" + "[0-9a-f]" * 64 + "-cache"  # as JAX names them
_STAMP = ".checked"  # its time is that of the last search for damaged entries


def use_compilation_cache() -> None:
    """Keep compiled code between runs, unless JAX has a cache already or the folder is unwritable or shared."""
    import jax
    import platformdirs

    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    folder = Path(os.environ.get("LGMM_CACHE_DIR") or platformdirs.user_cache_path("lgmm-ppl"))
    if prepare(folder):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def prepare(folder: Path) -> bool:
    """Make the folder and clear it of bad entries. Returns whether it can be used."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        check_writable(folder)
        if shared := _shared_part(folder.resolve()):
            print(
                f"lgmm: the cache {folder} was not used, because other users can write to {shared}. Set "
                "LGMM_CACHE_DIR to a folder of your own, and later runs will start faster.",
                file=sys.stderr,
            )
            return False
        _remove_bad_entries(folder)
    except (OSError, InputError):
        return False
    return True


def _shared_part(folder: Path) -> Path | None:
    """The folder if others can write to it, or a folder above it in which they could swap it for their own."""
    if _is_foreign(folder.stat()):
        return folder
    if sys.platform == "win32":
        return None
    for parent in folder.parents:
        mode = parent.stat().st_mode
        is_sticky = mode & stat.S_ISVTX  # as /tmp is: only an entry's owner can then rename it
        if mode & stat.S_IWOTH and not is_sticky:
            return parent
    return None


def _is_foreign(status: os.stat_result) -> bool:
    """Whether another user owns it or can write to it."""
    if sys.platform == "win32":  # its permissions are not in the mode, and a user's cache folder is private
        return False
    by_group = bool(status.st_mode & stat.S_IWGRP) and not _is_own_group(status.st_gid)
    by_anyone = bool(status.st_mode & stat.S_IWOTH)
    return status.st_uid != os.geteuid() or by_anyone or by_group


def _is_own_group(gid: int) -> bool:
    """Many systems give each user a group of the same name, and let it write by default."""
    import grp
    import pwd

    try:
        group = grp.getgrgid(gid)
        user = pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


def _remove_bad_entries(folder: Path) -> None:
    """JAX never replaces an entry, so one that a full disk or a killed run cut short would warn for ever."""
    stamp = folder / _STAMP
    last_check = stamp.stat().st_mtime_ns if stamp.exists() else 0
    stamp.touch()
    for entry in folder.glob(_ENTRIES):
        with contextlib.suppress(FileNotFoundError):  # another run may have removed it
            status = entry.stat()
            is_new = max(status.st_mtime_ns, status.st_ctime_ns) >= last_check
            if status.st_uid != stamp.stat().st_uid or (is_new and not _is_whole(entry)):
                entry.unlink()


def _is_whole(entry: Path) -> bool:
    try:  # JAX's choice of compression depends on what is installed, and has no public name
        from jax._src.compilation_cache import decompress_executable
    except ImportError:
        return True
    try:
        return bool(decompress_executable(entry.read_bytes()))
    except Exception:  # each compressor has its own
        return False
