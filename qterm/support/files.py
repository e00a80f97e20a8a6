"""Files that appear whole or not at all, and the cache folder that several processes share."""

import contextlib
import errno
import logging
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a path to write to. It becomes `target` if the block ends without an error."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield partial
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def is_writable(folder: Path) -> bool:
    """Return whether files can be made in a folder. On Windows only an attempt tells.

    Ask this before `tempfile`, which there takes each refusal for a name in use, and tries on.
    """
    probe = folder / f".{uuid.uuid4().hex}"
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)  # whoever writes reports a full disk
    return os.access(folder, os.W_OK)


def user_path(path: str | os.PathLike[str]) -> Path:
    """Replace a leading ~ by the home folder. Unlike `Path.expanduser`, allow a file named ~x."""
    return Path(os.path.expanduser(path))


def cache_root() -> Path:
    import platformdirs

    root = os.environ.get("QTERM_CACHE_DIR") or platformdirs.user_cache_dir("qterm", False)
    return user_path(root)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Let one process make `path` while the others wait. Only time is lost where locks fail."""
    from filelock import FileLock

    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_name(f".{path.name}.lock")))
        yield


def keep(path: Path, data: bytes) -> None:
    """Store the bytes whole, or warn: a cache that cannot be written stops no work."""
    try:
        with replacing(path) as partial, partial.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        logging.getLogger("qterm").warning(
            f"Cannot keep {path} ({error.strerror}). Set QTERM_CACHE_DIR to another folder."
        )
