"""Writing a file so that a failure, such as a full disk, leaves the earlier one as it was."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of ``path`` once it has been written without an error.

    A link is followed, and an earlier file's permissions are kept. A pipe or a device, such as the
    standard output, is written to directly.
    """
    if path.exists() and not path.is_file():
        with path.open("wb") as file:
            yield file
        return
    final = path.resolve()
    partial = final.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # some file systems report a full disk only here
        if final.exists():
            shutil.copymode(final, partial)
        partial.replace(final)
    except OSError as error:
        kept = "; the earlier file is kept" if final.exists() else ""
        reason = f"'{path}' could not be written: {error.strerror or error}{kept}."
        raise type(error)(reason) from error
    finally:
        partial.unlink(missing_ok=True)
