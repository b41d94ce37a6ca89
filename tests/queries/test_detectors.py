"""Likelihoods of detection events against plain sums, and the decoder built on them."""

import json
import math
import pickle
import subprocess
import sys
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import stim

import gpurw
from gpurw import _progress
from gpurw.backends import own_kernels
from gpurw.backends.cpu import sharing_runner
from gpurw.program import sections
from tests.support import all_bits, assert_close, engine_of, finite_differences

CODES = ["surface_code:rotated_memory_x", "color_code:memory_xyz", "repetition_code:memory"]


def generated(code, distance=3, rounds=2, noise=0.01):
    names = "after_clifford_depolarization", "before_measure_flip_probability", "before_round_data_depolarization"
    return stim.Circuit.generated(code, distance=distance, rounds=rounds, **dict.fromkeys(names, noise))


def plain_sum(model, chances=None):
    """(2^detectors, 2^observables), one error after another, with no subtraction."""
    detectors, count = model.num_detectors, model.num_detectors + model.num_observables
    table = np.zeros((2,) * count)
    table[(0,) * count] = 1
    for i, error in enumerate(each for each in model.flattened() if each.type == "error"):
        flipped, chance = table, error.args_copy()[0] if chances is None else chances[i]
        for target in error.targets_copy():
            if not target.is_separator():
                flipped = np.flip(flipped, target.val + detectors * target.is_logical_observable_id())
        table = (1 - chance) * table + chance * flipped
    return table.reshape(1 << detectors, -1)


def numbers(bits):
    return bits @ (1 << np.arange(bits.shape[1]))[::-1]


def random_model(rng):
    """With repeated and cancelling targets, separators, unused detectors, and chances of 0, 1/2 and 1."""
    detectors, observables = int(rng.integers(0, 7)), int(rng.integers(0, 4))
    names = [f"D{k}" for k in range(detectors)] + [f"L{k}" for k in range(observables)]
    lines = [f"detector D{detectors - 1}"] * bool(detectors) + [f"logical_observable L{observables - 1}"] * bool(
        observables
    )
    for _ in range(rng.integers(0, 18) if names else 0):
        chance = rng.choice([0, 1, 0.5, 1e-30, *rng.random(4), *rng.random(8) / 50])
        lines.append(f"error({chance}) " + rng.choice([" ", " ^ "]).join(rng.choice(names, rng.integers(0, 4))))
    return stim.DetectorErrorModel("\n".join(lines))


@pytest.mark.parametrize("seed", range(60))
def test_random_models_are_right_in_every_entry(seed, monkeypatch):
    monkeypatch.setattr(own_kernels, "_SECONDS_A_LEAF_TO_ENCODE", seed % 2)
    model = random_model(np.random.default_rng(seed))
    plan, expected, events = gpurw.plan_detectors(model), plain_sum(model), all_bits(model.num_detectors)
    found, rounding = plan.probabilities(events, return_rounding=True)
    assert np.allclose(found, expected, rtol=1e-12, atol=0) and (abs(found - expected) <= 2 * rounding).all()
    assert np.allclose(expected[np.arange(len(events)), numbers(plan.decode(events))], expected.max(axis=1), 1e-12, 0)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("is_circuit", [False, True])
def test_codes_agree_with_a_plain_sum(code, is_circuit):
    circuit = generated(code, rounds=2 if code.startswith("surface") else 4)
    model = circuit.detector_error_model()
    events = circuit.compile_detector_sampler(seed=0).sample(3000)
    events[:500] = np.random.default_rng(0).random(events[:500].shape) < 0.5
    found = gpurw.plan_detectors(circuit if is_circuit else model).probabilities(events)
    assert np.allclose(found, plain_sum(model)[numbers(events)], rtol=1e-10, atol=0)


def test_every_backend_decodes(backend):
    circuit = generated(CODES[2])
    model, events = circuit.detector_error_model(), all_bits(circuit.num_detectors)
    plan = gpurw.plan_detectors(model, backend=backend)
    assert np.allclose(plan.probabilities(events), plain_sum(model), rtol=1e-11, atol=0)
    assert np.allclose(plan.probabilities(events, precision="single"), plain_sum(model), rtol=1e-4, atol=0)
    assert_close(plan.value_and_gradient(events)[1], plan.value_and_gradient(events, backend="numpy")[1])


def test_the_unlikely_class_of_a_long_repetition_code_is_right():
    circuit = generated(CODES[2], distance=11, rounds=1, noise=1e-3)
    model, events = circuit.detector_error_model(), circuit.compile_detector_sampler(seed=0).sample(2000)
    expected = plain_sum(model)[numbers(events)]
    assert (expected.min(axis=1) / expected.max(axis=1)).min() < 1e-25
    assert np.allclose(gpurw.plan_detectors(circuit).probabilities(events), expected, rtol=1e-11, atol=0)


def line_of_errors(length, chance):
    middle = [f"error({chance}) D{k} D{k + 1}" for k in range(length - 2)]
    return "\n".join([f"error({chance}) D0 L0", *middle, f"error({chance}) D{length - 2}"])


@pytest.mark.parametrize(("length", "precision"), [(301, "double"), (41, "single")])
def test_logarithms_are_right_past_the_range_of_a_table(length, precision):
    """The class that wins is behind by more than the type's range, half way."""
    events = np.zeros((2, length - 1), np.uint8)
    events[1, length // 2 - 1] = 1
    plan = gpurw.plan_detectors(line_of_errors(length, 1e-3), precision=precision)
    counts = np.array([[0, length], [length - length // 2, length // 2]])
    assert_close(plan.log_probabilities(events), counts * math.log(1e-3) + (length - counts) * math.log1p(-1e-3), 1e-12)
    assert plan.decode(events).tolist() == [[0], [1]]


def test_logarithms_are_right_where_the_total_underflows():
    model = "repeat 400 {\nerror(0.001) D0\nerror(0.002) D0 D1\nerror(0.003) D1\nshift_detectors 2\n}"
    plan = gpurw.plan_detectors(model)
    each = Fraction(1, 1000) * Fraction(998, 1000) * Fraction(3, 1000) + Fraction(999 * 2 * 997, 1000**3)
    assert_close(plan.log_probabilities(np.ones((1, 800))), [[400 * math.log(each)]], 1e-12)
    assert plan.probabilities(np.ones((1, 800))) == 0


INEXACT = """
RX 0 1 2
{}
PAULI_CHANNEL_1(0.02, 0, 0.07) 0 1 2
HERALDED_ERASE(0.1) 1
DETECTOR rec[-1]
E(0.1) Z0 Z1
ELSE_CORRELATED_ERROR(0.2) Z2
MX 0 1 2
DETECTOR rec[-1] rec[-2]
DETECTOR rec[-2] rec[-3]
DETECTOR rec[-1] rec[-3]
OBSERVABLE_INCLUDE(0) rec[-1]
"""
GAUGE = """
H 0
CX 0 1
X 1 2
X_ERROR(0.1) 0 2
DEPOLARIZE2(0.05) 1 2
M 0 1 2
DETECTOR rec[-3]
DETECTOR rec[-2]
DETECTOR rec[-1]
OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]
OBSERVABLE_INCLUDE(1) rec[-3] rec[-2]
"""


@pytest.mark.parametrize(
    "text", [INEXACT.format(""), INEXACT.format("R_Z(0.1) 0 1"), GAUGE], ids=["disjoint", "coherent", "gauge"]
)
def test_circuits_with_no_exact_model(text):
    plan = gpurw.plan_detectors(text)
    events, flips = all_bits(plan.detectors), all_bits(plan.observables)
    expected = gpurw.probability(text, detectors=events[:, None], observables=flips)
    found = plan.probabilities(events)
    assert_close(found, expected, 1e-12)
    assert ((found == 0) == (expected < 1e-14)).all() and (found == 0).any()
    halved = gpurw.probability(text, detectors=events[:, None], observables=flips, noise_scale=0.5)
    assert_close(plan.probabilities(events, parameters=plan.values / 2), halved, 1e-12)
    possible = events[found.any(axis=1)]
    slopes = finite_differences(
        lambda v: np.log(plan.probabilities(possible, parameters=v).sum(axis=1)).sum(), plan.values
    )
    assert_close(plan.value_and_gradient(possible)[1], slopes, 1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_the_gradient_by_each_error(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    plan, table = gpurw.plan_detectors(model), plain_sum(model)
    drawn = rng.choice(table.size, 40, p=table.ravel() / table.sum())
    events, flips = (
        all_bits(plan.detectors)[drawn >> plan.observables],
        all_bits(plan.observables)[drawn % table.shape[1]],
    )

    def likelihoods(chances):
        found = plain_sum(model, chances)
        return found.ravel()[drawn] if seed % 2 else found.sum(axis=1)[drawn >> plan.observables]

    # A likelihood is linear in each probability.
    ends = [[likelihoods(np.where(unit, end, plan.values)) for end in (0, 1)] for unit in np.eye(len(plan.values))]
    value, gradient = plan.value_and_gradient(events, flips if seed % 2 else None)
    assert value == pytest.approx(np.log(likelihoods(None)).sum(), abs=1e-10)
    assert_close(gradient, [((high - low) / likelihoods(None)).sum() for low, high in ends], 1e-9)


def test_bad_input_is_refused():
    plan = gpurw.plan_detectors("error(0.1) D0 D1 L0")
    for call, message in [
        (lambda: plan.decode([[0, 1, 1]]), r"2 detectors.*\(1, 3\)"),
        (lambda: plan.decode([[0, 1], [1]]), "each of the 2 detectors"),
        (lambda: plan.decode([[0, 3]]), "only 0 and 1"),
        (lambda: plan.decode(np.array([[4]], np.uint8), bit_packed=True), "past its 2 detectors"),
        (lambda: plan.decode([[0, 0]], parameters=[1.5]), r"parameter 0 \(D0 D1 L0\) must be from 0 to 1"),
        (lambda: plan.value_and_gradient([[0, 0], [0, 1]]), "shot 1 has probability 0"),
        (lambda: gpurw.plan_detectors("error(0.1) D0\nerror(1.2) D1\n"), "<text>:2: .*probability"),
        (lambda: gpurw.plan_detectors("repeat 99999999999 {\nerror(0.1) D0\n}"), "past the limit"),
        (lambda: gpurw.plan_detectors("repeat 1 {\n" * 200 + "error(0.1) D0\n" + "}\n" * 200), "nested"),
        (lambda: gpurw.plan_detectors("H 0\nM 0"), "DETECTOR"),
    ]:
        with pytest.raises(gpurw.InputError, match=message):
            call()
    assert plan.decode(np.zeros((0, 2))).shape == (0, 1) and plan.probabilities([0, 1]).tolist() == [0, 0]


def test_a_wide_model_is_refused_without_a_search(monkeypatch):
    monkeypatch.setattr("gpurw.running.engines.find_contraction", None)
    with pytest.raises(gpurw.MemoryLimitError, match=r"at width \d\d+ it needs .* about \de\+\d+ s a shot"):
        gpurw.plan_detectors(generated(CODES[0], 9, 3).detector_error_model())


def test_many_observables_can_be_decoded():
    plan = gpurw.plan_detectors("error(0.1) D0 L70 L3\nerror(0.01) D0")
    assert np.flatnonzero(plan.decode([1])).tolist() == [3, 70]
    with pytest.raises(gpurw.MemoryLimitError, match="use `decode`"):
        plan.probabilities([1])


@pytest.fixture
def files(tmp_path):
    circuit = generated(CODES[2], 5, 2, 0.05)
    circuit.detector_error_model().to_file(tmp_path / "model.dem")
    circuit.to_file(tmp_path / "circuit.stim")
    events, truth = circuit.compile_detector_sampler(seed=0).sample(200, separate_observables=True)
    for form in ("01", "b8", "dets"):
        for name, data in (("events", events), ("truth", truth), ("both", np.hstack([events, truth]))):
            counts = {"num_detectors": 12 * (name != "truth"), "num_observables": int(name != "events")}
            stim.write_shot_data_file(data=data, path=tmp_path / f"{name}-{form}", format=form, **counts)
    return tmp_path, gpurw.plan_detectors(circuit).decode(events), truth


@pytest.mark.parametrize("form", ["01", "b8", "dets"])
def test_the_command_reads_and_writes_stims_formats(cli, files, form):
    folder, flips, truth = files
    mistakes, out = int((flips != truth).sum()), folder / "out"
    status, printed, err = cli(
        "decode", folder / "circuit.stim", "--in", folder / f"events-{form}", "--obs_in", folder / f"truth-{form}"
    )
    assert (status, printed.split(), err) == (
        0,
        list(map(str, flips[:, 0])),
        f"{mistakes} / 200 shots decoded wrongly\n",
    )
    status, printed, _ = cli(
        "decode", "--dem", folder / "model.dem", "--in", folder / f"both-{form}", "--in_format", form,
        "--in_includes_appended_observables", "--out", out, "--out_format", form, "--json",
    )  # fmt: skip
    assert status == 0 and json.loads(printed)["mistakes"] == mistakes > 0
    assert (stim.read_shot_data_file(path=out, format=form, num_observables=1) == flips).all()


@pytest.mark.parametrize("form", ["01", "b8", "dets"])
def test_a_cut_off_or_mistaken_file_is_refused(cli, files, form):
    folder = files[0]
    (folder / "cut").write_bytes((folder / f"events-{form}").read_bytes()[:-3] + b"\nsh" * (form == "dets"))
    for events, given, message in [
        ("cut", form, "cut off"),
        (f"both-{form}", form, "12"),
        ("events-01", "b8", "is text"),
    ]:
        status, out, err = cli("decode", folder / "model.dem", "--in", folder / events, "--in_format", given)
        assert (status, out) == (2, "") and message in err
    assert cli("decode", folder / "model.dem", "--in", folder / "cut", "--out", folder / "cut")[0] == 2


@pytest.mark.parametrize(("form", "text"), [("dets", "shot D0\nshot"), ("dets", "shot\nshot D0"), ("01", "1\n0")])
def test_a_shot_file_needs_no_last_newline(cli, write, form, text):
    status, out, err = cli("decode", write("one.dem", "error(0.1) D0 L0"), "--in", write(f"events.{form}", text))
    assert (status, err) == (0, "") and out.split() == [
        str(int(line[-1] == ("0" if form == "dets" else "1"))) for line in text.split("\n")
    ]


def test_a_last_name_that_may_be_cut_and_an_empty_model(cli, write):
    events = write("events.dets", "shot D1")
    status, _, err = cli("decode", write("long.dem", "error(0.1) D1 L0\nerror(0.1) D12"), "--in", events)
    assert status == 0 and "warning" in err and "ends in 'D1'" in err
    status, _, err = cli("decode", write("empty.dem", ""), "--in", events)
    assert status == 2 and "empty.dem is empty" in err


def test_sinters_file_interface(files):
    sinter, (folder, flips, _) = pytest.importorskip("sinter"), files
    model = stim.DetectorErrorModel.from_file(folder / "model.dem")
    events = stim.read_shot_data_file(path=folder / "events-b8", format="b8", num_detectors=model.num_detectors)
    found = sinter.predict_observables(dem=model, dets=events, decoder="gpurw", custom_decoders=gpurw.sinter_decoders())
    assert (found == flips).all()


def test_slow_shots_and_long_runs_are_announced(files, monkeypatch):
    model = stim.DetectorErrorModel.from_file(files[0] / "model.dem")
    monkeypatch.setattr(_progress, "LONG_SHOT", 1e-9)
    with pytest.warns(UserWarning, match="predicted to take .* for each shot"):
        gpurw.sinter_decoders()["gpurw"].compile_decoder_for_dem(dem=model)
    monkeypatch.setattr(_progress, "_LONG_RUN", 1e-9)
    with pytest.warns(UserWarning, match="for each value, and .* for 2"):
        gpurw.plan("H 0\nT 0\nH 0").amplitudes(["0", "1"])


def test_the_sinter_decoder_survives_pickling(files):
    folder, flips, _ = files
    decoder = pickle.loads(pickle.dumps(gpurw.sinter_decoders()))["gpurw"]
    compiled = decoder.compile_decoder_for_dem(dem=stim.DetectorErrorModel.from_file(folder / "model.dem"))
    events = np.fromfile(folder / "events-b8", np.uint8).reshape(200, 2)
    assert (compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events) == flips).all()


@pytest.mark.slow
def test_sinter_collects_in_several_processes(files):
    sinter, folder = pytest.importorskip("sinter"), files[0]
    command = f"""collect --circuits {folder}/circuit.stim --decoders gpurw --processes 2 --max_shots 20000 --quiet
        --max_errors 20000 --custom_decoders_module_function gpurw:sinter_decoders
        --save_resume_filepath {folder}/out.csv"""
    script = "import sinter._command._main as command; command.main()"
    subprocess.run([sys.executable, "-c", script, *command.split()], check=True, timeout=600)
    (found,) = sinter.read_stats_from_csv_files(folder / "out.csv")
    expected = found.shots * plain_sum(stim.DetectorErrorModel.from_file(folder / "model.dem")).min(axis=1).sum()
    assert found.shots >= 20_000 and abs(found.errors - expected) < 6 * math.sqrt(expected)


@pytest.fixture
def sections_run(monkeypatch):
    """The members of each section that runs. The store is small, so that its slots are reused."""
    counts, run = [], sharing_runner.run_section

    def counted(lines, code, leaves, weights, *others):
        counts.append(len(weights))
        run(lines, code, leaves, weights, *others)

    monkeypatch.setattr(sharing_runner, "run_section", counted)
    monkeypatch.setattr(sharing_runner, "_MOST_SLOTS", 256)
    monkeypatch.setattr(sections, "TERMS_A_KEPT_ENTRY", 4)
    monkeypatch.setattr(own_kernels, "_SECONDS_A_LEAF_TO_ENCODE", 0)
    return counts


def unshared(plan, events, **options):
    """Too little memory to keep tables in."""
    with mock.patch("gpurw.backends.cpu.backend.KEPT_SHARE", math.inf):
        return plan.log_probabilities(events, **options)


@pytest.mark.parametrize(("code", "rounds"), [(CODES[0], 4), (CODES[1], 8), (CODES[2], 40)])
def test_shots_that_share_tables_get_the_values_that_they_would_alone(code, rounds, sections_run):
    circuit = generated(code, rounds=rounds, noise=0.003)
    plan, events = gpurw.plan_detectors(circuit.detector_error_model()), circuit.compile_detector_sampler(seed=0)
    events = events.sample(6000)
    for parameters in (None, plan.values * 2, plan.values * 3, None):  # What is kept must not outlive its parameters.
        expected = unshared(plan, events, parameters=parameters)
        assert not sections_run
        assert np.allclose(plan.log_probabilities(events, parameters=parameters), expected, rtol=1e-13, atol=0)
        assert min(sections_run) < max(sections_run) / 4
        sections_run.clear()


def test_shots_with_nothing_in_common_go_the_plain_way(sections_run):
    plan = gpurw.plan_detectors(generated(CODES[2], distance=5, rounds=40).detector_error_model())
    events = np.random.default_rng(0).random((4000, plan.detectors)) < 0.5
    assert np.allclose(plan.log_probabilities(events), unshared(plan, events), rtol=1e-13, atol=0)
    assert 0 < sum(sections_run) < 1000 * len(sections.sections_of(engine_of(plan).compiled[0]))


def test_an_interrupt_leaves_no_table_named_but_unfilled(sections_run):
    circuit = generated(CODES[2], rounds=40)
    plan, events = gpurw.plan_detectors(circuit), circuit.compile_detector_sampler(seed=0).sample(500)
    plan.decode(events[:100])
    with (
        mock.patch.object(sharing_runner, "run_section", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        plan.decode(events)
    assert np.allclose(plan.log_probabilities(events), unshared(plan, events), rtol=1e-13, atol=0)
