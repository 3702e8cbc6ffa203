"""Keeping a file as private as the one that it replaces, since results hold the data.

This is for systems with POSIX modes. On Windows a new file takes its folder's permissions.
"""

import os
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

# Where Linux keeps what `setfacl` grants.
_ACCESS_LIST = "system.posix_acl_access"


def copy_permissions(earlier: Path, replacement: Path) -> None:
    """Give `replacement` the mode, group and access list of `earlier`, if that exists."""
    if sys.platform == "win32" or not earlier.is_file():
        return
    status = earlier.stat()
    mode = stat.S_IMODE(status.st_mode)
    with suppress(OSError):  # only an administrator may give a file away
        os.chown(replacement, status.st_uid, -1)
    with suppress(OSError):
        os.chown(replacement, -1, status.st_gid)
    if replacement.stat().st_gid != status.st_gid:
        # What was granted to one group must not pass to another.
        mode &= ~stat.S_IRWXG
    if sys.platform == "linux":
        with suppress(OSError):  # most files have no list
            os.setxattr(replacement, _ACCESS_LIST, os.getxattr(earlier, _ACCESS_LIST))
    with suppress(OSError):  # a memory stick or a Windows share may have no modes
        replacement.chmod(mode)


def shield_folder(folder: Path, earlier: Iterable[Path]) -> None:
    """Close a folder of work in progress to those who may not read all the `earlier` files."""
    if sys.platform == "win32":
        return
    mode = stat.S_IMODE(folder.stat().st_mode)
    with suppress(OSError):  # it is someone else's, or the disk has no modes
        for file in earlier:
            if not file.stat().st_mode & stat.S_IRGRP:
                mode &= ~stat.S_IRWXG
            if not file.stat().st_mode & stat.S_IROTH:
                mode &= ~stat.S_IRWXO
        folder.chmod(mode)
