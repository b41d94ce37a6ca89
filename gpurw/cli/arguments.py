"""The commands and their flags. This imports nothing heavy, so `--help` is instant."""

import argparse
from typing import Any, NoReturn

from gpurw import __version__
from gpurw.errors import InputError

_STIMS_FORMATS = ("01", "b8", "r8", "ptb64", "hits", "dets")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def parse(arguments: list[str]) -> argparse.Namespace:
    """Flags may come anywhere, also between bitstrings."""
    parser, commands = _parsers()
    if arguments and arguments[0] in commands:
        # To argparse, an observable such as -Z0 would be a flag, unless it holds a space.
        rest = [
            f" {a}" if a[:1] == "-" and a[1:2] in tuple("XYZI.0123456789") and arguments[0] == "expect" else a
            for a in arguments[1:]
        ]
        return commands[arguments[0]].parse_intermixed_args(rest, argparse.Namespace(command=arguments[0]))
    return parser.parse_args(arguments)


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(prog="gpurw", description="Exact simulation of quantum circuits, at a cost set by rank-width.")
    parser.add_argument("--version", action="version", version=f"gpurw {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, purpose: str, file: str | None = "a circuit", *, csv: bool = False
    ) -> argparse.ArgumentParser:
        added = subparsers.add_parser(name, help=purpose, description=purpose)
        formats = added.add_mutually_exclusive_group()
        formats.add_argument("--json", action="store_true", help="print JSON")
        if csv:
            formats.add_argument("--csv", action="store_true", help="print CSV")
        if file:
            added.add_argument("file", metavar="FILE", help=f"{file}, or - for standard input")
            _add_common(added)
        return added

    either = "a circuit, ZX-diagram or saved plan"
    amplitude = command("amplitude", "compute amplitudes <BITS|circuit|0...0>", either, csv=True)
    amplitude.add_argument("bits", nargs="*", metavar="BITS", help="0, 1 or * for each qubit (default: all zeros)")
    amplitude.add_argument(
        "--bits-file", metavar="F", help="bitstrings as text, CSV, JSON or .npy; - for standard input"
    )

    plan = command("plan", "find a decomposition and show its cost; nothing is contracted", either)
    plan.add_argument("-o", "--output", metavar="F", help="save the plan, for 'gpurw amplitude F'")
    plan.add_argument("--plot", metavar="F", help="draw rank and cost over the tree (.png, .svg or .pdf)")
    plan.add_argument(
        "--evaluations", type=int, metavar="N", help="how many amplitudes the plan is for (default: 1, or 64 with -o)"
    )

    expect = command("expect", "compute the expectation value of an observable")
    expect.add_argument("observable", metavar="OBSERVABLE", help="a sum of Pauli strings, such as '0.5*Z0*Z3 - X1'")
    expect.add_argument("--initial-operator", metavar="B", help="another such sum, for Tr(A C B C†) / 2^n")

    for added in (amplitude, expect):
        added.add_argument("--gradient", action="store_true", help="print the derivative by each parameter too")

    marginals = command("marginals", "compute the probabilities of the outcomes on some qubits", csv=True)
    marginals.add_argument("qubits", nargs="+", metavar="QUBIT", help="qubit numbers, apart by spaces or commas")

    sample = command("sample", "draw exact samples, of the classical bits if the file measures any", csv=True)
    sample.add_argument("--shots", type=int, default=1, metavar="N", help="how many (default: 1)")
    sample.add_argument("--counts", action="store_true", help="print how often each outcome came")
    sample.add_argument("--probabilities", action="store_true", help="print each sample's probability too")

    sample.add_argument("--out", metavar="F", help="write the shots there as they come, in one of Stim's formats")
    sample.add_argument("--out_format", choices=_STIMS_FORMATS, help="default: 01")

    purpose = "draw exact detection events, as 'stim detect' does"
    _add_detect(subparsers.add_parser("detect", help=purpose, description=purpose))

    xeb = command("xeb", "compute the linear cross-entropy of measured bitstrings", either)
    xeb.add_argument("--bits-file", metavar="F", required=True, help="the bitstrings, with or without counts")

    logical = command(
        "logical-error", "compute the acceptance and the logical error", "a Stim circuit or its plan", csv=True
    )
    logical.add_argument(
        "--noise-scale",
        type=float,
        nargs="+",
        default=[1.0],
        metavar="S",
        help="multiply every fault's probability by each",
    )
    logical.add_argument("--budget", action="store_true", help="give each noise instruction's share of the error")
    logical.add_argument("--plot", metavar="F", help="draw both against the noise scale (.png, .svg or .pdf)")
    for added in (logical, plan):
        added.add_argument(
            "--postselect",
            metavar="LIST",
            help="the detectors that must not fire: all (the default), none, or as 0-7,12",
        )

    probability = command("probability", "compute the probability of a measurement record, or of detector values")
    probability.add_argument("record", nargs="?", metavar="RECORD", help="0, 1 or * for each classical bit")
    probability.add_argument("--detectors", metavar="BITS", help="0, 1 or * for each detector")
    probability.add_argument("--observables", metavar="BITS", help="0, 1 or * for each observable")
    probability.add_argument(
        "--noise-scale", type=float, default=1.0, metavar="S", help="multiply every fault's probability"
    )

    decode = command("decode", "find the likeliest observable flips for detection events, exactly", None)
    _add_decode(decode)

    for added in (amplitude, sample, xeb, marginals):
        added.add_argument(
            "--bit-order",
            choices=("gpurw", "qiskit"),
            default="gpurw",
            help="qubit 0 leftmost (gpurw, the default) or rightmost (qiskit)",
        )
    for added in (amplitude, xeb, logical, decode):
        added.add_argument("--checkpoint", metavar="F", help="record finished work there; the same command resumes")

    doctor = command("doctor", "list backends and devices, check each against NumPy, and time it", None)
    doctor.add_argument("--device", type=int, metavar="N", help="check only this GPU")
    doctor.add_argument("--report", metavar="F", help="check and time whole circuits too, and write all of it to F")
    purpose = "compile every kernel for this processor now, and not at its first use"
    subparsers.add_parser("compile", help=purpose, description=purpose)
    return parser, dict(subparsers.choices)


def _add_detect(parser: argparse.ArgumentParser) -> None:
    """The flags are spelt as Stim's are."""
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a Stim circuit, or a saved SamplePlan (default: standard input)")
    add("--in", dest="circuit", metavar="F", help="the same as FILE")
    add("--shots", type=int, default=1, metavar="N", help="how many to draw (default: 1)")
    add("--out", metavar="F", help="where the events go (default: standard output)")
    add("--out_format", choices=_STIMS_FORMATS, default="01", help="default: 01")
    add("--append_observables", action="store_true", help="end each shot in its observables")
    add("--obs_out", metavar="F", help="write the observables there")
    add("--obs_out_format", choices=_STIMS_FORMATS, default="01", help="default: 01")
    add("--postselect", metavar="LIST", help="write only shots in which these detectors do not fire: all, or as 0-7,12")
    add("--noise-scale", type=float, default=1.0, metavar="S", help="multiply every fault's probability")
    _add_common(parser)


def _add_decode(parser: argparse.ArgumentParser) -> None:
    """The flags are spelt as PyMatching's are."""
    add, formats = parser.add_argument, ("01", "b8", "dets")
    add("file", nargs="?", metavar="FILE", help="a detector error model, a Stim circuit, or a saved DetectorPlan")
    add("--dem", metavar="F", help="the same as FILE")
    add("--in", dest="events", default="-", metavar="F", help="the detection events (default: standard input)")
    add("--in_format", choices=formats, help="default: by the file's suffix, or else its content")
    add("--in_includes_appended_observables", action="store_true", help="each shot ends in its true observables")
    add("--obs_in", metavar="F", help="the true observables, to count mistakes")
    add("--obs_in_format", choices=formats, help="default: by the file's suffix, or else its content")
    add("--out", metavar="F", help="where the flips go (default: standard output)")
    add("--out_format", choices=formats, default="01", help="default: 01")
    _add_options(parser)
    parser.set_defaults(param=[], initial_state=None)


def _add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("circuit").add_argument
    add("--param", action="append", default=[], metavar="NAME=VALUE", help="the value of a free angle; may be repeated")
    add("--initial-state", metavar="S", help="one of 0 1 + - r l T m, for all qubits or for each, qubit 0 leftmost")
    _add_options(parser)


def _add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-v", "--verbose", action="store_true", help="say each choice of method, engine and slicing")
    add = parser.add_argument_group("search").add_argument
    add("--strategy", metavar="NAME", help="auto (the default), rw-flow, rw-greedy-linear or rw-greedy-b2t")
    add("--search-time", type=float, metavar="SECONDS", help="how long to search (default: as long as pays)")
    add("--search-work", type=float, metavar="SECONDS", help="the same, counted in operations, so that it repeats")
    add("--restarts", type=int, metavar="N", help="annealing runs side by side (default: 2)")
    add(
        "--seed",
        type=int,
        metavar="N",
        help="of the search (default: 0); for 'sample' and 'detect', of the shots (default: fresh)",
    )
    add = parser.add_argument_group("contraction").add_argument
    add("--precision", metavar="NAME", help="double (the default) or single")
    add("--backend", metavar="NAME", help="auto (the default), numpy, cupy or jax")
    add("--device", type=int, metavar="N", help="which GPU")
    add("--threads", type=int, metavar="N", help="CPU threads, for each worker if there are workers (default: all)")
    add("--memory", metavar="SIZE", help="such as 2GB or 512MiB, for each worker (default: most of what is free)")
    add = parser.add_argument_group("cluster").add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="start N Dask workers on this machine")
    add("--all-gpus", action="store_true", help="start a Dask worker for each GPU of this machine")
    add("--scheduler", metavar="ADDRESS", help="use the Dask cluster with this scheduler")
