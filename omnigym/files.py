"""Reading text as editors save it, and writing files without losing any."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from omnigym.errors import OmnigymError

PathLike = str | os.PathLike[str]


def marked_encoding(head: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes reveal, if they reveal one."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    even, odd = head[0:200:2], head[1:200:2]  # mostly ASCII text in UTF-16 is half zeros
    if odd and odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even and even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def check_target(path: PathLike, *, overwrite: bool = False) -> Path:
    """Refuse an output path early, before the work whose result it is to hold."""
    target = Path(path)
    if target.is_dir():
        raise OmnigymError(f"{target} is a folder. Give a file name.")
    if target.exists() and not overwrite:
        raise OmnigymError(
            f"{target} exists. Choose another name, or pass --overwrite (overwrite=True)."
        )
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise OmnigymError(f"{target} cannot be written: {folder} is not a writable folder.")
    return target


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which takes its place if the block succeeds."""
    target = check_target(path, overwrite=overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(check_target(target, overwrite=overwrite))
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(text.encode())
