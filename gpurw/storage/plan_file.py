"""The plan file. docs/formats.md describes it; a change to what is written needs a new version and a migration."""

import hashlib
import json
import math
import os
import re
from typing import Any, NamedTuple

import numpy as np

from gpurw._files import write_atomically
from gpurw.decomposition.cuts import cuts_of
from gpurw.decomposition.sweeps import Couplings
from gpurw.decomposition.tree import Skeleton
from gpurw.diagram.angles import FUNCTIONS, Angle, FreeAngle
from gpurw.diagram.circuit import ParameterNames
from gpurw.diagram.diagram import Diagram
from gpurw.diagram.tape import Tape
from gpurw.errors import InputError, StorageError
from gpurw.inputs.common.text import read_bytes
from gpurw.inputs.load import PLAN_MAGIC
from gpurw.planning.contraction import MOST_SLICE_BITS, Contraction
from gpurw.planning.options import Options

FORMAT_VERSION = 2
_MALFORMED = ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, RecursionError
_HEADER = re.compile(PLAN_MAGIC + rb" (\d{1,9})(?: ([0-9a-f]{64}))?")


class SavedPlan(NamedTuple):
    """Of the `options`, the file holds the precision and the memory cap.

    A plan of a logical error rate has a `most_noise_scale`, no qubits, and its observables open.
    """

    contraction: Contraction
    couplings: Couplings
    parameters: tuple[str, ...]
    qubits: int
    options: Options
    most_noise_scale: float | None = None


def save_plan(path: str | os.PathLike[str], saved: SavedPlan) -> None:
    contraction, couplings, parameters, qubits, options, most_noise_scale = saved
    body: dict[str, Any] = {
        "qubits": qubits,
        "parameters": parameters,
        "couplings": [[*pair, count] for pair, count in couplings.items()],
        "precision": options.precision,
        "memory": options.memory,
        "evaluations": contraction.evaluations,
        "whole": describe(contraction.unsliced),
        "capped": None if contraction is contraction.unsliced else describe(contraction),
    }
    added: dict[str, Any] = {}
    if isinstance(parameters, ParameterNames):
        added["declared"] = parameters.declared
    if most_noise_scale is not None:
        added |= {"most_noise_scale": most_noise_scale, "observables": contraction.diagram.open}
    version = 2 if added or contraction.diagram.tape or parameters else 1  # Older releases read what they can.
    data = json.dumps(body | added, separators=(",", ":"), allow_nan=False).encode()
    write_atomically(path, b"%s %d %s\n%s\n" % (PLAN_MAGIC, version, hashlib.sha256(data).hexdigest().encode(), data))


def contraction_line(contraction: Contraction) -> bytes:
    """For a checkpoint: a line of JSON."""
    diagram, whole = contraction.diagram, contraction.unsliced
    body = {"outputs": diagram.outputs, "open": diagram.open, "evaluations": contraction.evaluations}
    parts = {"whole": describe(whole), "capped": describe(contraction) if contraction.cuts is not whole.cuts else None}
    return json.dumps(body | parts, separators=(",", ":"), allow_nan=False).encode()


def parse_contraction(line: bytes, name: str) -> Contraction:
    try:
        body = json.loads(line)
        _require(all(type(body[key]) is int and body[key] >= 0 for key in ("outputs", "open")), "counts")
        return _read_both(body, body["outputs"], body["open"], 1 << 40)
    except _MALFORMED as error:
        raise StorageError(f"the plan in {name} is not valid ({type(error).__name__}: {error})") from None


def describe(contraction: Contraction) -> dict[str, Any]:
    """A diagram and its tree in JSON's types."""
    diagram = contraction.diagram
    later = diagram.neighbours > diagram.sources()
    return {
        "labels": diagram.labels.tolist(),
        "places": diagram.places.tolist(),
        "edges": np.stack([diagram.sources()[later], diagram.neighbours[later]], axis=1).ravel().tolist(),
        "weights": diagram.weights.view(np.float64).reshape(-1, 8).tolist(),
        "angle_indices": diagram.angle_indices.tolist(),
        "angles": [_describe_angle(angle) for angle in diagram.angles],
        "free_phase": _describe_angle(diagram.free_phase),
        "scalar": [diagram.mantissa.real, diagram.mantissa.imag, diagram.exponent],
        "slice_bits": diagram.slices,
        "tree": contraction.cuts.tree.tolist(),
        **({"tape": _describe_tape(diagram.tape)} if diagram.tape else {}),
    }


def _describe_tape(tape: Tape) -> dict[str, Any]:
    tensors = tape.tensors.view(np.float64).reshape(-1, 16)
    return {"plain": tape.plain, "operands": tape.operands.tolist(), "tensors": tensors.tolist()}


def _read_tape(stored: dict[str, Any], angles: int) -> Tape:
    operands = _integers(stored["operands"], 0, 1 << 40, "folds").reshape(-1, 2)
    _require((angles + np.arange(len(operands)) > operands.T).all(), "folds")
    tensors = np.array(stored["tensors"], np.float64).reshape(len(operands), 16)
    _require((abs(tensors) < 1e6).all() and type(stored["plain"]) is int and 0 <= stored["plain"] <= angles, "folds")
    return Tape(stored["plain"], operands, tensors.view(np.complex128).reshape(-1, 2, 2, 2))


def _describe_angle(angle: Angle) -> Any:
    if not isinstance(angle, FreeAngle):
        return angle
    terms = [[c, a if isinstance(a, int) else [a[0], *map(_describe_angle, a[1:])]] for a, c in angle.terms]
    return {"constant": angle.constant, "terms": terms}


def read_plan_file(path: str | os.PathLike[str]) -> bytes:
    try:
        return read_bytes(path)
    except InputError as error:
        raise StorageError(str(error)) from None


def parse_plan(data: bytes, name: str) -> SavedPlan:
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
    try:
        return _read_body(json.loads(body))
    except _MALFORMED as error:
        raise StorageError(f"{name} is not a valid plan ({type(error).__name__}: {error}). Make it again.") from None


def _require(condition: Any, what: str) -> None:
    """The kernels do not check their indices, so even a file with a good checksum is checked in full."""
    if not condition:
        raise ValueError(f"bad {what}")


def _integers(values: Any, low: int, high: int, what: str) -> np.ndarray:
    array = np.array(values, None if len(values) else np.int64)
    _require(array.dtype.kind == "i" and ((low <= array) & (array < high)).all(), what)
    return array.astype(np.int64)


def _read_body(body: dict[str, Any]) -> SavedPlan:
    qubits, parameters = body["qubits"], body["parameters"]
    _require(type(qubits) is int and qubits >= 0, "qubit count")
    _require(isinstance(parameters, list) and all(isinstance(name, str) for name in parameters), "parameters")
    opened, most_noise_scale, names = body.get("observables", 0), body.get("most_noise_scale"), tuple(parameters)
    _require(type(opened) is int and opened >= 0, "observables")
    _require(not opened if most_noise_scale is None else most_noise_scale >= 0 and not qubits, "noise scale")
    if "declared" in body:
        _require(sorted(body["declared"]) == parameters, "parameters")
        names = ParameterNames(parameters)
        names.declared = tuple(body["declared"])
    couplings = {(a, b): count for a, b, count in _integers(body["couplings"], 0, 1 << 26, "couplings").tolist()}
    contraction = _read_both(body, qubits, opened, len(parameters))
    options = Options().updated({"precision": body["precision"], "memory": body["memory"]})
    return SavedPlan(contraction, couplings, names, qubits, options, most_noise_scale)


def _read_both(body: dict[str, Any], outputs: int, opened: int, parameters: int) -> Contraction:
    """The capped contraction if there is one, with the whole behind it."""
    _require(1 <= (evaluations := body["evaluations"]) < math.inf, "evaluations")
    contraction = _read_contraction(body["whole"], outputs, opened, parameters, evaluations, None)
    _require(contraction.slices == 1, "slices")
    if body["capped"] is not None:
        contraction = _read_contraction(body["capped"], outputs, opened, parameters, evaluations, contraction)
        whole, capped = contraction.unsliced.diagram, contraction.diagram
        _require((whole.angles, whole.free_phase) == (capped.angles, capped.free_phase), "angles")
    return contraction


def _read_contraction(
    stored: dict[str, Any], qubits: int, opened: int, parameters: int, evaluations: float, unsliced: Contraction | None
) -> Contraction:
    labels, places = (_integers(stored[name], 0, 1 << 28, name) for name in ("labels", "places"))
    vertices, slices = len(labels), stored["slice_bits"]
    _require(type(slices) is int and 0 <= slices <= min(MOST_SLICE_BITS, vertices - qubits - opened), "slices")
    angles = tuple(_read_angle(angle, parameters) for angle in stored["angles"])
    tape = _read_tape(stored["tape"], len(angles)) if "tape" in stored else None
    folded = tape.operands.ravel() if tape else np.zeros(0, np.int64)
    angle_indices = _integers(stored["angle_indices"], -1, len(angles) + len(folded) // 2, "angle indices")
    used = np.concatenate([folded, angle_indices[angle_indices >= 0]])
    _require(len(np.unique(used)) == len(used), "angle indices")
    _require(labels.shape == places.shape == angle_indices.shape == (len(np.unique(labels)),), "vertices")
    weights = np.array(stored["weights"], np.float64).reshape(vertices, 8)
    _require((abs(weights) < 1e6).all(), "weights")
    edges = _integers(stored["edges"], 0, vertices, "edges").reshape(-1, 2)
    _require((edges[:, 0] < edges[:, 1]).all() and len(np.unique(edges @ [vertices, 1])) == len(edges), "edges")
    both_ways = np.concatenate([edges, edges[:, ::-1]])
    sources, targets = both_ways[np.lexsort(both_ways.T[::-1])].T
    real, imaginary, exponent = stored["scalar"]
    _require(math.isfinite(real + imaginary) and type(exponent) is int and abs(exponent) < 1 << 30, "scalar")
    diagram = Diagram(
        np.searchsorted(sources, np.arange(vertices + 1)), targets.astype(np.int32),
        weights.view(np.complex128).reshape(-1, 2, 2), angle_indices, labels, places, opened, qubits + slices, slices,
        complex(real, imaginary), exponent, angles, _read_angle(stored["free_phase"], parameters),  # type: ignore[arg-type]
        tape,
    )  # fmt: skip
    skeleton = Skeleton.of(diagram)
    tree = _integers(stored["tree"], 0, 2 * skeleton.leaves - 2, "tree")
    _require(tree.shape == (skeleton.leaves - 1, 2) and len(np.unique(tree)) == tree.size, "tree")
    _require((tree.max(axis=1) < skeleton.leaves + np.arange(len(tree))).all(), "tree")
    return Contraction(diagram, cuts_of(skeleton, tree), evaluations, unsliced)


def _read_angle(stored: Any, parameters: int) -> Angle:
    if not isinstance(stored, dict):
        _require(math.isfinite(stored), "angle")
        return float(stored)
    terms = []
    for coefficient, atom in stored["terms"]:
        if type(atom) is int:
            _require(0 <= atom < parameters, "parameter index")
        else:
            _require(FUNCTIONS[atom[0]] == len(atom) - 1, "function")
            atom = (atom[0], *(_read_angle(operand, parameters) for operand in atom[1:]))
        terms.append((atom, float(coefficient)))
    return FreeAngle(tuple(terms), float(stored["constant"]))
