"""The plan file. docs/formats.md describes it; a change to what is written needs a new version and a migration."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

from gpurw._files import write_atomically
from gpurw.decomposition.policies import ONE_LEADER, TOURNAMENTS
from gpurw.errors import InputError, StorageError
from gpurw.inputs.arguments.types import FilePath
from gpurw.inputs.common.text import display_name, read_bytes
from gpurw.inputs.load import PLAN_MAGIC
from gpurw.planning.contraction import Contraction
from gpurw.planning.options import Options
from gpurw.storage.contractions import describe_whole, read_whole
from gpurw.storage.fields import MALFORMED, integers, require
from gpurw.storage.sources import describe_names, describe_source, read_names, read_source

FORMAT_VERSION = 3
_HEADER = re.compile(PLAN_MAGIC + rb" (\d{1,9})(?: ([0-9a-f]{64}))?")
_KEYS_OF_FORMAT = {3: {"source", "pattern"}, 2: {"declared", "most_noise_scale"}}
_KINDS = {
    "order": "shots",
    "terms": "an expectation",
    "source": "likelihoods",
    "most_noise_scale": "a logical error rate",
    "whole": "amplitudes",
}
"""By the first of these keys that a file has."""


class SavedPlan(NamedTuple):
    """Of the `options`, the file holds the precision and the memory cap."""

    name: str
    kind: str
    body: dict[str, Any]
    options: Options


def save_plan(path: FilePath, body: dict[str, Any], options: Options) -> None:
    """In the oldest format that can hold it, so that older releases read what they can."""
    version = next((number for number, keys in _KEYS_OF_FORMAT.items() if keys & body.keys()), 1)
    version = max(version, 2 if body.get("parameters") else 1)
    body = {"precision": options.precision, "memory": options.memory, **body}
    data = json.dumps(body, separators=(",", ":"), allow_nan=False).encode()
    write_atomically(path, b"%s %d %s\n%s\n" % (PLAN_MAGIC, version, hashlib.sha256(data).hexdigest().encode(), data))


def read_plan(source: FilePath | BinaryIO) -> SavedPlan:
    try:
        if isinstance(source, str | os.PathLike):
            name, data = display_name(source), read_bytes(source)
        else:
            name, data = str(getattr(source, "name", "the file")), source.read()
    except InputError as error:
        raise StorageError(str(error)) from None
    first_line, _, rest = data.removeprefix(b"\xef\xbb\xbf").partition(b"\n")
    header, body = _HEADER.match(first_line), rest.strip()
    if not header:
        raise StorageError(f"{name} is not a gpurw plan, or its first line is damaged")
    if int(header[1]) > FORMAT_VERSION:
        raise StorageError(
            f"{name} has plan format {int(header[1])}, and this gpurw reads up to {FORMAT_VERSION}; upgrade gpurw"
        )
    version = max(1, int(header[1]))
    if first_line.strip() != b"%s %d %s" % (PLAN_MAGIC, version, hashlib.sha256(body).hexdigest().encode()):
        raise StorageError(f"{name} was truncated or edited: its checksum does not match. Make the plan again.")
    with checked(name):
        read = json.loads(body)
        kind = _KINDS[next((key for key in _KINDS if key in read), "whole")]
        return SavedPlan(name, kind, read, Options().updated({key: read[key] for key in ("precision", "memory")}))


@contextmanager
def checked(name: str) -> Iterator[None]:
    """For the reading of a file's body."""
    try:
        yield
    except MALFORMED as error:
        raise StorageError(f"{name} is not a valid plan ({type(error).__name__}: {error}). Make it again.") from None


def describe_single(contraction: Contraction, qubits: int) -> dict[str, Any]:
    """The body of a plan that is one contraction."""
    body = {key: value for key, value in describe_whole(contraction).items() if key not in ("outputs", "open")}
    couplings = [[*pair, count] for pair, count in contraction.problem.couplings.items()]
    return {"qubits": qubits, "couplings": couplings, **describe_names(contraction.problem.parameters), **body}


def read_single(body: dict[str, Any], outputs: int, opened: int) -> Contraction:
    names = read_names(body)
    found = read_whole({**body, "outputs": outputs, "open": opened}, len(names))
    couplings = {(a, b): count for a, b, count in integers(body["couplings"], 0, 1 << 26, "couplings").tolist()}
    policy = ONE_LEADER if "most_noise_scale" in body else TOURNAMENTS
    return found.solving(replace(found.problem, couplings=couplings, parameters=names, policy=policy))


def describe_built(source: Any, contractions: list[Contraction], evaluations: int) -> dict[str, Any]:
    """The body of a plan that is built again from its source, and then finds its trees among these."""
    described = list(map(describe_whole, contractions))
    return {"source": describe_source(source), "contractions": described, "evaluations": evaluations}


def read_built(body: dict[str, Any]) -> tuple[Any, tuple[Contraction, ...], int]:
    require(type(body["evaluations"]) is int and body["evaluations"] >= 1, "evaluations")
    return read_source(body["source"]), tuple(map(read_whole, body["contractions"])), body["evaluations"]
