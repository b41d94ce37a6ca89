"""The checkpoint file: a journal of finished tasks. docs/formats.md describes it."""

import contextlib
import hashlib
import json
import os
import re
import struct
import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpurw._files import write_atomically
from gpurw.backends.scaled import Scaled
from gpurw.errors import StorageError
from gpurw.inputs.arguments.types import FilePath
from gpurw.planning.contraction import Contraction
from gpurw.planning.fitting import Fit
from gpurw.planning.options import Options
from gpurw.running.tasks import Job
from gpurw.storage.contractions import describe, describe_whole, read_whole
from gpurw.storage.plan_file import checked

FORMAT_VERSION = 3
_MAGIC = b"gpurw-checkpoint"
_HEADER = re.compile(
    _MAGIC + rb" ([123]) ([0-9a-f]{64}) ([0-9a-f]{64}) (\d{1,30}) (\d{1,9}) (\d{1,9})(?: (\d{1,30}))? ([0-9a-f]{8})\n"
)
_PLAN_MARK = b"plan-sha256 "
_PLAN_START = len(_PLAN_MARK) + 65
_NUMBER = struct.Struct("<Q")
_CHECK = struct.Struct("<I")


class Section(NamedTuple):
    """The part of a checkpoint that belongs to one job."""

    version: int
    hashes: tuple[bytes, bytes]  # of the plan and of the rows
    limit: int  # of memory, for which the plan was sliced
    division: tuple[int, int]  # the rows and the slices of a task
    plan: bytes  # JSON, or nothing in a file that carries none
    records: int  # where they start
    end: int | None  # where the next section starts, in a format that has several


def _with_checksum(body: bytes) -> bytes:
    return b"%s%s %s\n" % (_PLAN_MARK, hashlib.sha256(body).hexdigest().encode(), body)


class Checkpoint:
    """A checkpoint file during one call. The call's jobs take its sections in turn."""

    def __init__(self, path: FilePath) -> None:
        self.name = os.fspath(path)
        self.position: int | None = 0
        """Where the next job's section starts."""

    def refusal(self, reason: str) -> StorageError:
        return StorageError(f"{reason}. It was left as it is; name another.")

    def section_at(self, position: int | None) -> Section | None:
        """None if there is none yet. One after the first that is not whole was cut off while it was written."""
        if position is None:
            return None
        try:
            with open(self.name, "rb") as file:
                file.seek(position)
                first = file.readline(400)
                plan = _PLAN_MARK + file.readline() if file.read(len(_PLAN_MARK)) == _PLAN_MARK else b""
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StorageError(f"cannot read the checkpoint {self.name}: {error.strerror}") from None
        header, is_intact = _HEADER.fullmatch(first), plan == _with_checksum(plan[_PLAN_START:-1])
        if header and int(header[8], 16) == zlib.crc32(first[:-10]) and (is_intact or not (plan or header[7])):
            records, division = position + len(first) + len(plan), (int(header[5]), int(header[6]))
            end = records + int(header[7]) if header[7] else None
            return Section(
                int(header[1]), (header[2], header[3]), int(header[4]), division, plan[_PLAN_START:], records, end
            )
        if position or not first:
            return None
        if (version := re.match(_MAGIC + rb" (\d{1,9})\s", first)) and int(version[1]) > FORMAT_VERSION:
            raise StorageError(f"{self.name} has checkpoint format {int(version[1])}, which is newer; upgrade gpurw")
        raise self.refusal(f"{self.name} is not a gpurw checkpoint, or is damaged")

    def contraction_in(self, section: Section) -> list[Contraction]:
        """The one that it carries, if it does."""
        with checked(f"the plan in {self.name}"):
            return [read_whole(json.loads(section.plan))] if section.plan else []

    @cached_property
    def contractions(self) -> list[Contraction]:
        """Of all its sections, each distinct one once."""
        sections, section = {}, self.section_at(0)
        while section:
            sections[section.plan], section = section, self.section_at(section.end)
        return [found for each in sections.values() for found in self.contraction_in(each)]


def with_checkpoint(options: Options, path: FilePath | None) -> Options:
    """The options of one call."""
    return options if path is None else replace(options, checkpoint=Checkpoint(path))


def _hashes(contraction: Contraction, job: Job, precision: str) -> tuple[bytes, bytes]:
    """Partial sums depend on the sliced diagram, and not on its tree."""
    described: dict[str, Any] = {
        **describe(contraction),
        "tree": None,
        "open": contraction.diagram.open,
        "precision": precision,
    }
    described["edges"] = sorted(zip(described["edges"][::2], described["edges"][1::2], strict=True))
    if job.seeds is not None:
        described["seeds"] = hashlib.sha256(job.seeds.astype("<c16").tobytes()).hexdigest()
    plan, rows = json.dumps(described, sort_keys=True).encode(), job.bits.tobytes() + job.angles.astype("<f8").tobytes()
    return hashlib.sha256(plan).hexdigest().encode(), hashlib.sha256(rows).hexdigest().encode()


class Journal:
    """Records are appended and flushed to disk one by one. A last record that is not whole is dropped on opening."""

    def __init__(self, checkpoint: Checkpoint, fit: Fit, job: Job) -> None:
        self._name, position = checkpoint.name, checkpoint.position
        hashes, section = _hashes(fit.contraction, job, fit.options.precision), checkpoint.section_at(position)
        if position is None or (section and section.hashes != hashes):
            is_same = section is None or section.hashes[0] == hashes[0]
            other = "other bitstrings or parameters" if is_same else "another circuit, bitstring or plan"
            raise checkpoint.refusal(f"the checkpoint {self._name} belongs to {other}")
        opening = b"" if section else _opening(fit, job, hashes)
        if opening and not position:
            write_atomically(self._name, opening)
        try:
            self._file = open(self._name, "r+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise StorageError(f"cannot write the checkpoint {self._name}: {error.strerror}") from None
        self._lock()
        if opening and position:
            self._end = position
            self._append(opening)
        section = section or checkpoint.section_at(position)
        assert section is not None
        self.job = job._replace(rows_each=section.division[0], slices_each=section.division[1])
        """The job as the checkpoint divides it, whatever this release or backend would choose."""
        self.finished: dict[int, Scaled] = {}
        self._end, checkpoint.position = section.records, section.end
        self._read_records(fit.engine.entries)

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
        self._append(data + _CHECK.pack(zlib.crc32(data)))

    def _append(self, data: bytes) -> None:
        rest = memoryview(data)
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


def _opening(fit: Fit, job: Job, hashes: tuple[bytes, bytes]) -> bytes:
    """The two lines before a job's records."""
    size = job.tasks * (_NUMBER.size + _CHECK.size) + len(job.bits) * job.tasks_a_row * (8 + 16 * fit.engine.entries)
    numbers = int(fit.engine.work.limit), job.rows_each, job.slices_each, size
    line = b"%s %d %s %s %d %d %d %d" % (_MAGIC, FORMAT_VERSION, *hashes, *numbers)
    plan = json.dumps(describe_whole(fit.contraction), separators=(",", ":"), allow_nan=False).encode()
    return b"%s %08x\n" % (line, zlib.crc32(line)) + _with_checksum(plan)
