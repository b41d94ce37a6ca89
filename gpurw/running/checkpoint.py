"""The checkpoint file: a journal of finished tasks. docs/formats.md describes it."""

import contextlib
import hashlib
import json
import os
import re
import struct
import zlib
from typing import Any, Self

import numpy as np

from gpurw._files import write_atomically
from gpurw.errors import StorageError
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.running.scaled import Scaled
from gpurw.running.tasks import Job
from gpurw.storage.plan_file import describe

FORMAT_VERSION = 2
_MAGIC = b"gpurw-checkpoint"
_HEADER = re.compile(_MAGIC + rb" [12] ([0-9a-f]{64}) ([0-9a-f]{64}) (\d{1,30}) (\d{1,9}) (\d{1,9}) ([0-9a-f]{8})\n")
_NUMBER = struct.Struct("<Q")
_CHECK = struct.Struct("<I")


def _header_of(path: str | os.PathLike[str]) -> re.Match[bytes] | None:
    """The first line of a checkpoint, or None if there is no file yet."""
    try:
        with open(path, "rb") as file:
            line = file.readline(400)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise StorageError(f"cannot read the checkpoint {os.fspath(path)}: {error.strerror}") from None
    header = _HEADER.fullmatch(line)
    if not line or (header and int(header[6], 16) == zlib.crc32(line[:-10])):
        return header
    version = re.match(_MAGIC + rb" (\d{1,9})\s", line)
    if version and int(version[1]) > FORMAT_VERSION:
        raise StorageError(f"{os.fspath(path)} has checkpoint format {int(version[1])}, which is newer; upgrade gpurw")
    raise StorageError(
        f"{os.fspath(path)} is not a gpurw checkpoint, or is damaged. It was left as it is; name another."
    )


def recorded_limit(path: str | os.PathLike[str]) -> int | None:
    """The memory limit under which the checkpoint's plan was sliced."""
    header = _header_of(path)
    return int(header[3]) if header else None


def is_of_format_1(path: str | os.PathLike[str]) -> bool:
    header = _header_of(path)
    return header is not None and header[0].startswith(_MAGIC + b" 1 ")


class Journal:
    """Records are appended and flushed to disk one by one. A last record that is not whole is dropped on opening."""

    def __init__(
        self, path: str | os.PathLike[str], contraction: Contraction, job: Job, options: Options, limit: int
    ) -> None:
        self._name = os.fspath(path)
        # Partial sums depend on the sliced diagram and not on its tree.
        described: dict[str, Any] = {
            **describe(contraction),
            "tree": None,
            "open": contraction.diagram.open,
            "precision": options.precision,
        }
        described["edges"] = sorted(zip(described["edges"][::2], described["edges"][1::2], strict=True))
        if job.seeds is not None:
            described["seeds"] = hashlib.sha256(job.seeds.astype("<c16").tobytes()).hexdigest()
        version = 2 if contraction.diagram.tape or job.seeds is not None else 1
        plan = hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest().encode()
        rows = hashlib.sha256(job.bits.tobytes() + job.angles.astype("<f8").tobytes()).hexdigest().encode()
        if _header_of(path) is None:
            line = b"%s %d %s %s %d %d %d" % (_MAGIC, version, plan, rows, limit, job.rows_each, job.slices_each)
            write_atomically(path, b"%s %08x\n" % (line, zlib.crc32(line)))
        header = _header_of(path)
        assert header is not None
        if (header[1], header[2]) != (plan, rows):
            other = "another circuit, bitstring or plan" if header[1] != plan else "other bitstrings or parameters"
            raise StorageError(f"the checkpoint {self._name} belongs to {other}. It was left as it is; name another.")
        self.job = job._replace(rows_each=int(header[4]), slices_each=int(header[5]))
        """The job as the checkpoint divides it, whatever this release or backend would choose."""
        self.finished: dict[int, Scaled] = {}
        try:
            self._file = open(path, "r+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise StorageError(f"cannot write the checkpoint {self._name}: {error.strerror}") from None
        self._lock()
        self._end = header.end()
        self._read_records(contraction.entries)

    def _lock(self) -> None:
        with contextlib.suppress(ImportError, OSError):  # Some systems and file systems have no locks.
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._file.close()
                raise StorageError(f"the checkpoint {self._name} is in use by another run") from None

    def _read_records(self, entries: int) -> None:
        with open(self._name, "rb") as file:
            file.seek(self._end)
            while len(head := file.read(_NUMBER.size)) == _NUMBER.size and _NUMBER.unpack(head)[0] < self.job.tasks:
                number = _NUMBER.unpack(head)[0]
                rows = len(self.job.task(number).bits)
                body = file.read(rows * (8 + 16 * entries))
                if file.read(_CHECK.size) != _CHECK.pack(zlib.crc32(head + body)):
                    break
                values = np.frombuffer(body, "<c16", offset=8 * rows).reshape(rows, entries)
                self.finished[number] = Scaled(values, np.frombuffer(body, "<i8", rows))
                self._end = file.tell()

    def record(self, number: int, result: Scaled) -> None:
        data = _NUMBER.pack(number) + result.exponents.astype("<i8").tobytes() + result.values.astype("<c16").tobytes()
        rest = memoryview(data + _CHECK.pack(zlib.crc32(data)))
        try:
            self._file.seek(self._end)
            while rest:
                rest = rest[self._file.write(rest) :]
            self._file.truncate()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise StorageError(
                f"cannot write the checkpoint {self._name}: {error.strerror}. What it held before is intact; run the "
                "same command again once there is room."
            ) from None
        self._end = self._file.tell()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
