"""The one place where files become text."""

import codecs
import os
import re
import sys
from pathlib import Path
from typing import IO

from gpurw.errors import InputError
from gpurw.inputs.common.limits import MAX_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT_OR_STRING = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_INCLUDE = re.compile(r'\binclude\s*["\']([^"\'\n]*)["\']\s*;')
_MOST_INCLUDES = 1000


def display_name(path: str | os.PathLike[str]) -> str:
    return "<stdin>" if os.fspath(path) == "-" else os.fspath(path)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file, or of standard input for "-"."""
    try:
        if os.fspath(path) == "-":
            data = _read_within_limit(sys.stdin.buffer)
        else:
            with open(path, "rb") as file:
                data = None if os.fstat(file.fileno()).st_size > MAX_FILE_BYTES else _read_within_limit(file)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {display_name(path)[:200]}: {getattr(error, 'strerror', None) or error}"
        ) from None
    if data is None:
        raise InputError(f"{display_name(path)} is larger than the limit of {MAX_FILE_BYTES >> 30} GiB")
    return data


def _read_within_limit(file: IO[bytes]) -> bytes | None:
    blocks, size = [], 0
    while size <= MAX_FILE_BYTES and (block := file.read(1 << 20)):
        blocks.append(block)
        size += len(block)
    return b"".join(blocks) if size <= MAX_FILE_BYTES else None


def decode(data: bytes, name: str) -> str:
    """UTF-8, 16 or 32, or else Latin-1: every format read here gives meaning to ASCII alone, so no guess can harm."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:256]
    if encoding == "utf-8" and 3 * head.count(0) > len(head):
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1") if encoding == "utf-8" else "\0"
    text = text.rstrip("\x1a")  # DOS's end-of-file mark
    if "\0" in text:
        raise InputError(f"{name} is not a text file in UTF-8, UTF-16, UTF-32 or Latin-1")
    return tidy(text)


def tidy(text: str) -> str:
    """Plain line ends and plain spaces."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else text.translate({0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " ", 0x3000: " "})


def without_comments(text: str) -> str:
    """OpenQASM with its comments blanked and its line numbers kept."""
    return _COMMENT_OR_STRING.sub(lambda m: m[0] if m[0][0] == '"' else " " + "\n" * m[0].count("\n"), text)


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def with_includes(text: str, name: str, folder: Path | None, built_in: str) -> str:
    """OpenQASM without comments, and each included file but `built_in` written out on the line that includes it.

    Its own lines end in a carriage return, which ends a pragma and is not counted.
    """
    text, position, count = without_comments(text), 0, 0
    while match := _INCLUDE.search(text, position):
        position = match.end()
        if match[1] == built_in:
            continue
        where = f"{name}:{line_at(text, match.start())}: cannot include '{match[1]}'"
        if folder is None:
            raise InputError(f"{where}: only a circuit read from a file can include files, other than '{built_in}'")
        try:
            path = (folder / match[1]).resolve()
            inside, is_file = path.is_relative_to(folder.resolve()), path.is_file()
        except (OSError, ValueError, RuntimeError):
            inside, is_file = True, False
        if not inside:
            raise InputError(f"{where}: it is outside the circuit's own folder")
        if not is_file:
            raise InputError(f"{where}: the circuit's folder has no such file")
        count += 1
        if count > _MOST_INCLUDES or len(text) > MAX_FILE_BYTES // 16:
            raise InputError(f"{where}: too much is included. Does a file include itself?")
        included = without_comments(decode(read_bytes(path), match[1])).replace("\n", "\r")
        text, position = text[: match.start()] + included + text[match.end() :], match.start()
    return text
