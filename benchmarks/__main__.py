"""Run the benchmarks, print their tables, and keep them as JSON with any plots."""

import argparse
import importlib
import os
import sys
from pathlib import Path

from benchmarks.run import Run

BENCHMARKS = {
    "peers": "circuit to amplitude beside PyZX, quimb, Aer, qsim and Clifft",
    "paper": "the operation counts of Kuyanov and Kissinger's experiments, as plots",
    "search": "plan quality for a fixed search time, and predicted against measured time",
    "reuse": "batches, further bitstrings, free output bits and a memory cap",
    "batches": "many bitstrings of one plan, beside a release",
    "release": "the time and the plans of every kind of query, beside a release",
    "reading": "OpenQASM 3 against OpenQASM 2",
    "scaling": "time and memory of reading and reducing, against circuit size",
    "gradients": "gradients against values, and beside quimb",
    "training": "steps of gradient descent in PennyLane, beside default.qubit and lightning.qubit",
    "noise": "logical errors beside Clifft's sampling; noise scales, records and long memories",
    "devices": "circuits under a device's noise model, beside Aer's density matrix; and a trace",
    "shots": "exact shots beside Clifft, Tsim and Stim; long memories, and shots against amplitudes",
    "decoding": "exact decoding, beside Tesseract and PyMatching",
    "queries": "expectations and samples, beside quimb",
    "workers": "two Dask workers against one",
    "cuda_counts": "instructions, bank conflicts, bytes and launches of the CUDA kernels, with no GPU",
    "startup": "the whole command, on its first run and after it",
}
_SUFFIXES = ".qasm", ".qsim", ".stim"


def main() -> int:
    listing = "\n".join(f"  {name:12} {purpose}" for name, purpose in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", epilog=f"benchmarks:\n{listing}", formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="which to run (default: all)")
    add("--quick", action="store_true", help="tiny circuits: checks values, and its timings mean nothing")
    add(
        "--circuits",
        type=Path,
        metavar="FOLDER",
        help="OpenQASM, qsim or Stim files to use in place of the generated circuits",
    )
    add(
        "--only",
        nargs="+",
        default=["*"],
        metavar="GLOB",
        help="the circuits to take in 'peers', 'search', 'shots' and 'release'",
    )
    add("--peers", nargs="+", metavar="NAME", help="the simulators to take in 'peers' (default: all)")
    add("--search-times", nargs="+", type=float, default=[10], metavar="SECONDS", help="for 'search' (default: 10)")
    add(
        "--release",
        default="5096647",
        metavar="COMMIT",
        help="for 'batches', 'release', 'startup' (default: %(default)s)",
    )
    add("--time-limit", type=float, default=60, metavar="SECONDS", help="for each call of a peer (default: 60)")
    add("--memory-limit", type=float, default=11, metavar="GB", help="for each peer (default: 11)")
    add("--output", type=Path, default=Path("benchmarks/results"), metavar="FOLDER", help="default: %(default)s")
    arguments = parser.parse_args()
    if unknown := set(arguments.names).difference(BENCHMARKS):
        parser.error(f"there is no benchmark '{unknown.pop()}'; the benchmarks are {', '.join(BENCHMARKS)}")
    if arguments.circuits and not any(path.suffix in _SUFFIXES for path in arguments.circuits.glob("*")):
        parser.error(f"{arguments.circuits} holds no file that ends in {', '.join(_SUFFIXES)}")
    os.environ["JAX_ENABLE_X64"] = "1"
    wrong = []
    for name in arguments.names or BENCHMARKS:
        run = Run(name, arguments)
        importlib.import_module(f"benchmarks.{name}").benchmark(run)
        wrong += run.disagreements
    for line in wrong:
        print("VALUES DIFFER:", line, file=sys.stderr)
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
