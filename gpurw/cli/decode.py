"""`gpurw decode`."""

import argparse
import os
import sys
from typing import Any

import gpurw
from gpurw._files import write_atomically
from gpurw.cli.output import to_json
from gpurw.cli.run import Run
from gpurw.errors import InputError
from gpurw.inputs.common.text import display_name, read_bytes
from gpurw.inputs.stim import shots
from gpurw.inputs.stim.shot_writer import ShotWriter, names


def settle_files(arguments: argparse.Namespace) -> None:
    """Before anything is read."""
    if (arguments.file is None) == (arguments.dem is None):
        raise InputError("give the model or the circuit once: as FILE, or with --dem")
    arguments.file = arguments.file or arguments.dem
    inputs = [path for path in (arguments.file, arguments.events, arguments.obs_in) if path is not None]
    if inputs.count("-") > 1:
        raise InputError("only one of the model, the events and the observables can come from standard input")
    if arguments.obs_in and arguments.in_includes_appended_observables:
        raise InputError("give the true observables once: appended to the events, or with --obs_in")
    if arguments.out and os.path.exists(arguments.out):
        for path in inputs:
            if os.path.exists(path) and os.path.samefile(path, arguments.out):
                raise InputError(f"writing {arguments.out} would overwrite an input")


def _read(path: str, form: str | None, detectors: int, observables: int) -> shots.Packed:
    return shots.read_shots(read_bytes(path), display_name(path), form, detectors, observables)


def _events_and_truth(arguments: argparse.Namespace, detectors: int, observables: int) -> tuple[shots.Packed, Any]:
    if arguments.in_includes_appended_observables:
        both = shots.unpack(
            _read(arguments.events, arguments.in_format, detectors, observables), detectors + observables
        )
        return shots.pack(both[:, :detectors]), both[:, detectors:]
    events = _read(arguments.events, arguments.in_format, detectors, 0)
    if arguments.obs_in is None:
        return events, None
    truth = shots.unpack(_read(arguments.obs_in, arguments.obs_in_format, 0, observables), observables)
    if len(truth) != len(events):
        raise InputError(
            f"there are events of {len(events):,} shots, and observables of {len(truth):,}. Is a file cut off?"
        )
    return events, truth


def decode(run: Run) -> None:
    arguments, source = run.arguments, run.saved or run.source
    run.require_writable(arguments.out)
    sizes = [each if isinstance(each, int) else len(each) for each in (source.detectors, source.observables)]
    if not any(sizes):
        raise InputError(f"{display_name(arguments.file)} is empty: the model has no detector and no observable")
    events, truth = _events_and_truth(arguments, *sizes)
    run.connect()
    plan = run.saved or gpurw.plan_detectors(
        source, evaluations=max(1, len(events)), checkpoint=run.checkpoint, **run.given
    )
    packed, is_possible = plan.decode(events, bit_packed=True, return_possible=True, **run.running)
    flips, impossible = shots.unpack(packed, plan.observables), int((~is_possible).sum())
    written = ShotWriter(arguments.out_format, names("L", plan.observables))
    mistakes = None if truth is None else int((flips != truth).any(axis=1).sum())
    if arguments.out:
        write_atomically(arguments.out, written(flips))
    if arguments.json:
        counts = {"shots": len(events), "mistakes": mistakes, "impossible": impossible}
        print(to_json({**counts, **({} if arguments.out else {"flips": flips.tolist()}), "plan": plan.to_dict()}))
        return
    if not arguments.out:
        sys.stdout.buffer.write(written(flips))
    if mistakes is not None:
        print(f"{mistakes} / {len(events)} shots decoded wrongly", file=sys.stderr)
    if impossible:
        print(f"gpurw: {impossible:,} shots are impossible in this model, and were given no flips", file=sys.stderr)
