"""Writing a file, or a picture, so that it appears whole or not at all."""

import contextlib
import io
import os
import secrets
from pathlib import Path
from typing import Any

from gpurw.errors import BackendError, InputError, StorageError


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise StorageError(f"cannot write {os.fspath(path)}: it is not a regular file")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise StorageError(f"cannot write {os.fspath(path)}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise BackendError("plotting needs Matplotlib, which is not installed; run: pip install matplotlib") from None
    return Figure(figsize=(width, height), layout="constrained")


def picture_kind(path: str | os.PathLike[str]) -> str:
    if (kind := Path(path).suffix[1:].lower() or "png") not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise InputError(f"cannot draw {os.fspath(path)}: the name must end in .png, .svg, .pdf or .jpg")
    return kind


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    figure.savefig(picture := io.BytesIO(), format=picture_kind(path), dpi=120)
    write_atomically(path, picture.getvalue())
