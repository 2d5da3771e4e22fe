"""Write files so that a failure never damages what was there."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mesolve._errors import SchemeError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a destination that cannot be written; worth calling before long work."""
    destination = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.exists(destination) and not destination.is_file():
        raise SchemeError(f"cannot write {path}: it is a folder or a device, not a file.")
    if not destination.parent.is_dir():
        raise SchemeError(f"cannot write {path}: the folder {destination.parent} does not exist.")
    if not os.access(destination.parent, os.W_OK):
        raise SchemeError(f"cannot write {path}: no permission to write in {destination.parent}.")
    return destination


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it into place once the block has succeeded."""
    destination = check_writable(path)
    temporary = destination.with_name(f".{destination.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(destination)
    except (OSError, RuntimeError) as error:  # the NetCDF library reports a full disk as a RuntimeError
        cause = getattr(error, "strerror", None) or error
        raise SchemeError(f"cannot write {path}: {cause}. Is the disk full? An earlier file is untouched.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
