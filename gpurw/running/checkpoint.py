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
from gpurw.diagram.diagram import Diagram
from gpurw.errors import StorageError
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.running.scaled import Scaled
from gpurw.running.tasks import Job
from gpurw.storage.plan_file import contraction_line, describe, parse_contraction

FORMAT_VERSION = 2
_MAGIC = b"gpurw-checkpoint"
_HEADER = re.compile(_MAGIC + rb" [12] ([0-9a-f]{64}) ([0-9a-f]{64}) (\d{1,30}) (\d{1,9}) (\d{1,9}) ([0-9a-f]{8})\n")
_PLAN_MARK = b"plan-sha256 "
_PLAN_START = len(_PLAN_MARK) + 65
_ALIKE = 1e-13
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


def is_of_format_1(path: str | os.PathLike[str] | None) -> bool:
    header = None if path is None else _header_of(path)
    return header is not None and header[0].startswith(_MAGIC + b" 1 ")


def _plan_line(path: str | os.PathLike[str]) -> bytes:
    """The second line, or nothing if the checkpoint carries no plan."""
    if (header := _header_of(path)) is None:
        return b""
    with open(path, "rb") as file:
        file.seek(header.end())
        line = _PLAN_MARK + file.readline() if file.read(len(_PLAN_MARK)) == _PLAN_MARK else b""
    if line and line != _with_checksum(line[_PLAN_START:-1]):
        raise StorageError(
            f"the plan in the checkpoint {os.fspath(path)} is damaged. It was left as it is; name another."
        )
    return line


def _with_checksum(body: bytes) -> bytes:
    return b"%s%s %s\n" % (_PLAN_MARK, hashlib.sha256(body).hexdigest().encode(), body)


def carried_contraction(path: str | os.PathLike[str] | None, diagram: Diagram) -> Contraction | None:
    """The checkpoint's plan, if it has one and that is for this unsliced diagram."""
    if path is None or not (line := _plan_line(path)):
        return None
    contraction = parse_contraction(line[_PLAN_START:], os.fspath(path))
    return contraction if _are_alike(contraction.unsliced.diagram, diagram) else None


def _are_alike(first: Diagram, second: Diagram) -> bool:
    """Another machine's sines may differ in their last digits."""

    def exact(diagram: Diagram) -> tuple[Any, ...]:
        edges = np.sort(diagram.sources() * len(diagram.labels) + diagram.neighbours)
        tape = diagram.tape and (diagram.tape.plain, diagram.tape.operands.tolist())
        return (
            diagram.open,
            diagram.given,
            edges.tolist(),
            diagram.angle_indices.tolist(),
            diagram.angles,
            diagram.free_phase,
            tape,
        )

    def numbers(diagram: Diagram) -> Any:
        scalar = diagram.mantissa * 2.0 ** min(diagram.exponent - first.exponent, 64)
        return np.concatenate([diagram.weights.ravel(), diagram.tape.tensors.ravel() if diagram.tape else [], [scalar]])

    return exact(first) == exact(second) and np.allclose(numbers(first), numbers(second), rtol=_ALIKE, atol=0)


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
        plan = hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest().encode()
        rows = hashlib.sha256(job.bits.tobytes() + job.angles.astype("<f8").tobytes()).hexdigest().encode()
        if _header_of(path) is None:
            line = b"%s %d %s %s %d %d %d" % (_MAGIC, FORMAT_VERSION, plan, rows, limit, job.rows_each, job.slices_each)
            write_atomically(
                path, b"%s %08x\n" % (line, zlib.crc32(line)) + _with_checksum(contraction_line(contraction))
            )
        header = _header_of(path)
        assert header is not None
        if (header[1], header[2]) != (plan, rows):
            other = "another circuit, bitstring or plan" if header[1] != plan else "other bitstrings or parameters"
            raise StorageError(f"the checkpoint {self._name} belongs to {other}. It was left as it is; name another.")
        self.job = job._replace(rows_each=int(header[4]), slices_each=int(header[5]))
        """The job as the checkpoint divides it, whatever this release or backend would choose."""
        self.finished: dict[int, Scaled] = {}
        self._end = header.end() + len(_plan_line(path))
        try:
            self._file = open(path, "r+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise StorageError(f"cannot write the checkpoint {self._name}: {error.strerror}") from None
        self._lock()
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
