"""Writing saved results to a file, and reading them back."""

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any

from .base import BaseResults


def write(content: bytes, fname: Any) -> None:
    """Write to a file or a path. If that fails, an existing file is left as it was."""
    if hasattr(fname, "write"):
        fname.write(content)
        return
    target = Path(fname).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(fname: Any) -> Any:
    """Load saved results. Loading runs code, so open only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file
    """
    try:
        loaded = pickle.loads(fname.read() if hasattr(fname, "read") else Path(fname).read_bytes())
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{fname} is damaged, or is not a saved fit: {error}") from error
    if not isinstance(loaded, BaseResults):
        raise ValueError(f"{fname} holds a {type(loaded).__name__}, not results saved by lsir.")
    return loaded
