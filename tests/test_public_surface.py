"""What was released keeps working. Later releases may add to these lists, and never take from them."""

import inspect
import json
import os
import re
import subprocess
import sys

import pytest

import gpurw
from gpurw.backends.registry import BACKENDS
from gpurw.cli import commands
from gpurw.cli.main import main
from tests.backends.cuda.on_host import stand_in
from tests.support import HEADER, ROOT

QUERY = "(self, bitstrings, *, parameters=None, bit_order='gpurw', checkpoint=None, **options)"
SIGNATURES = {
    "amplitude": "(circuit, bits=None, *, parameters=None, initial_state=None, bit_order='gpurw', checkpoint=None, "
    "**options)",
    "expectation": "(circuit, observable, *, parameters=None, initial_state=None, **options)",
    "marginals": "(circuit, qubits, *, parameters=None, initial_state=None, **options)",
    "plan": "(circuit, *, initial_state=None, evaluations=64, **options)",
    "plan_expectation": "(circuit, observable, *, initial_state=None, evaluations=64, **options)",
    "sample": "(circuit, shots, *, seed=None, parameters=None, initial_state=None, return_probabilities=False, "
    "**options)",
    "tensorfy": "(graph, preserve_scalar=True, strategy='auto', verbose=False, **options)",
    "to_pyzx": "(circuit, bits=None, *, parameters=None, initial_state=None)",
    "xeb": "(circuit, bitstrings, *, parameters=None, initial_state=None, bit_order='gpurw', **options)",
    "Estimator.__init__": "(self, *, default_precision=0.0, seed=None, **options)",
    "Estimator.run": "(self, pubs, *, precision=None)",
    "Sampler.__init__": "(self, *, default_shots=1024, seed=None, **options)",
    "Sampler.run": "(self, pubs, *, shots=None)",
    "ExpectationPlan.__call__": "(self, parameters=None, **options)",
    "Plan.amplitudes": QUERY,
    "Plan.probabilities": QUERY,
    "Plan.log_amplitudes": QUERY,
    "Plan.log_probabilities": QUERY,
    "Plan.to_dict": "(self)",
    "Plan.save": "(self, path)",
    "Plan.load": "(path, **options)",
    "Plan.plot": "(self, path=None)",
}
ERRORS = {
    "GpurwError": Exception,
    "InputError": ValueError,
    "MemoryLimitError": MemoryError,
    "BackendError": RuntimeError,
    "StorageError": ValueError,
}
FIGURES = (
    "qubits vertices width log2_multiplications log2_paper_flops peak_bytes slices slicing_overhead predicted_seconds"
)
COMMON = (
    "--json --param --initial-state --strategy --search-time --restarts --seed --precision --backend --device "
    "--threads --memory --workers --scheduler"
)
FLAGS = {
    "amplitude": f"{COMMON} --csv --bits-file --bit-order --checkpoint",
    "plan": f"{COMMON} -o --output --plot --evaluations",
    "expect": COMMON,
    "marginals": f"{COMMON} --csv --bit-order",
    "sample": f"{COMMON} --csv --shots --counts --probabilities --bit-order",
    "xeb": f"{COMMON} --bits-file --bit-order --checkpoint",
    "doctor": "--json --device",
}
SECOND = json.loads((ROOT / "tests" / "data" / "surface-5096647.json").read_text())
"""The lists above are of abb7045. This is every name, signature and working flag of 5096647."""
BELL = HEADER + "qreg q[2]; h q[0]; t q[0]; cx q[0], q[1];"
NOISY = "X_ERROR(0.1) 0 1\nM 0 1\nDETECTOR rec[-1] rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]"


@pytest.mark.parametrize(("name", "signature"), [*SIGNATURES.items(), *SECOND["signatures"].items()])
def test_signatures(name, signature):
    """Only keyword arguments with defaults may have been added."""
    owner, _, member = name.partition(".")
    assert owner in gpurw.__all__
    function = getattr(getattr(gpurw, owner), member) if member else getattr(gpurw, owner)
    released = inspect.signature(eval(f"lambda {signature[1:-1]}: None")).parameters
    now = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name in released
        or parameter.kind != parameter.KEYWORD_ONLY
        or parameter.default is parameter.empty
    ]
    assert now == list(released.values())


def test_errors_properties_and_options():
    for name, base in ERRORS.items():
        assert name in gpurw.__all__ and {base, gpurw.GpurwError} <= set(getattr(gpurw, name).__mro__)
    running = dict(
        backend="numpy", precision="single", device=None, threads=1, memory="1GB", progress=False, client=None
    )
    plan = gpurw.plan(BELL, strategy="auto", search_time=0, restarts=1, seed=1, **running)
    assert all(getattr(plan, name) == plan.to_dict()[name] for name in FIGURES.split())
    assert plan.probabilities("11", **running) == pytest.approx(0.5)
    assert plan.parameters == gpurw.plan_expectation(BELL, "Z0").parameters == ()
    assert gpurw.xeb(BELL, ["00", "11"])._fields == ("fidelity", "standard_error", "shots")


def test_the_second_releases_properties_fields_and_options():
    plans = {
        "Plan": gpurw.plan(BELL, search_work=0),
        "ExpectationPlan": gpurw.plan_expectation(BELL, "Z0", search_work=0),
        "LogicalErrorPlan": gpurw.plan_logical_error(NOISY, search_work=0),
        "DetectorPlan": gpurw.plan_detectors(NOISY, search_work=0),
    }
    for kind, plan in plans.items():
        assert type(plan) is getattr(gpurw, kind)
        assert all(getattr(plan, name) is not None for name in SECOND["properties"][kind].split())
    assert plans["LogicalErrorPlan"]()._fields == (
        "noise_scale",
        "acceptance",
        "logical_error",
        "rounding",
        "acceptance_rounding",
    )
    assert plans["LogicalErrorPlan"].budget()[0]._fields == ("instruction", "share", "slope")
    assert set(plans["DetectorPlan"].to_dict()) >= {"detectors", "observables", *FIGURES.split()[1:]}
    assert list(gpurw.sinter_decoders()) == ["gpurw"]


@pytest.mark.parametrize(
    ("command", "keys"),
    [
        ("logical-error --budget", "results plan budget"),
        ("probability 00", "probability"),
        ("decode --in events.01", "shots mistakes impossible flips plan"),
    ],
)
def test_the_second_releases_json_keys(cli, write, monkeypatch, command, keys):
    monkeypatch.chdir(write("events.01", "0\n1\n").parent)
    name, *rest = command.split()
    assert set(keys.split()) <= set(json.loads(cli(name, write("noisy.stim", NOISY), *rest, "--json")[1]))


@pytest.mark.parametrize(("command", "flags"), [*FLAGS.items(), *SECOND["flags"].items()])
def test_flags(command, flags, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(flags.split()) <= set(re.findall(r"-[-a-z_]+", capsys.readouterr().out))


@pytest.mark.parametrize(
    ("command", "keys", "row_keys"),
    [
        ("amplitude", "plan seconds", "bits real imag probability log2_magnitude"),
        ("plan", FIGURES, ""),
        ("expect Z0", "expectation", ""),
        ("marginals 0", "qubits", "bits probability"),
        ("sample --counts --probabilities", "shots", "bits count probability"),
        ("xeb --bits-file bits.txt", "fidelity standard_error shots", ""),
    ],
)
def test_json_keys(cli, write, monkeypatch, command, keys, row_keys):
    monkeypatch.chdir(write("bits.txt", "00\n11\n").parent)
    name, *rest = command.split()
    status, out, _ = cli(name, write("bell.qasm", BELL), *rest, "--json")
    printed = json.loads(out)
    assert status == 0 and set(keys.split()) <= set(printed)
    assert not row_keys or set(row_keys.split()) <= set(printed["results"][0])
    if name == "amplitude":
        assert set(FIGURES.split()) <= set(printed["plan"])
        assert {"read", "plan", "contract", "total"} <= set(printed["seconds"])


def test_json_keys_of_the_doctor(cli, monkeypatch):
    monkeypatch.delitem(BACKENDS, "jax")
    monkeypatch.setattr(BACKENDS["numpy"], "timed_bits", lambda: 8)
    with stand_in.replaced_cupy(None):
        printed = json.loads(cli("doctor", "--json")[1])
    usable, unusable = printed["backends"]
    assert {"gpurw", "numpy", "numba", "qiskit"} <= set(printed["versions"])
    assert {"backend", "usable", "device", "checks"} <= set(usable) and {"backend", "usable", "reason"} <= set(unusable)
    rates = {"frame_change_gb_s", "copy_gb_s", "product_g_s", "matmul_g_s"}
    assert {"precision", "agrees", "errors", *rates} <= set(usable["checks"][0])


@pytest.mark.parametrize(
    ("error", "status"),
    [(gpurw.InputError, 2), (MemoryError, 2), (OSError, 2), (KeyError, 1), (KeyboardInterrupt, 130)],
)
def test_exit_statuses(cli, monkeypatch, error, status):
    def fail(_):
        raise error

    monkeypatch.setattr(commands, "run", fail)
    assert cli("doctor")[0] == status


@pytest.mark.slow
def test_exit_status_when_the_reader_has_gone(write):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "gpurw", "plan", write("bell.qasm", BELL)], stdout=writer, cwd=ROOT)
    os.close(writer)
    assert done.returncode == 141
