"""One command at a time in a folder of results."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from cpgbayes.errors import InputError
from cpgbayes.findings import warn, warning

LOCK_NAME = ".cpgbayes.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other commands out of an existing folder, or refuse if one is already there.

    The lock is the operating system's, which frees it when its process ends. The file that a
    killed run leaves behind therefore blocks nothing.
    """
    path = folder / LOCK_NAME
    # Colleagues who share the folder must be able to take over a file that was left behind.
    lock = filelock.FileLock(path, timeout=0, mode=0o666)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another cpgbayes command is writing to {folder}, and their files would mix. "
            "Wait for it to finish, or choose another --out."
        ) from None
    except (OSError, NotImplementedError) as error:
        message = (
            f"The folder {folder} cannot be locked ({error}). If another command writes there "
            "at the same time, their files will mix."
        )
        warn(warning("folder-not-locked", message, "Give each run its own --out.", folder=folder))
    try:
        yield
    finally:
        if lock.is_locked:
            # Removed while still held, so that it cannot be the next command's lock that goes.
            # Windows refuses that, and there `release` removes it.
            with suppress(OSError):
                path.unlink()
            lock.release()
