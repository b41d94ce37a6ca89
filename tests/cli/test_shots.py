"""`gpurw detect` and `gpurw sample` beside Stim's own commands."""

import numpy as np
import pytest
import stim

import gpurw
from tests.queries.test_sample_plan import memory

FORMATS = ["01", "b8", "r8", "ptb64", "hits", "dets"]
CERTAIN = "\n".join([
    "X 5", "X_ERROR(1) 0 3 299", "M " + " ".join(map(str, range(300))), *(f"DETECTOR rec[-{k}]" for k in range(1, 301)),
    "OBSERVABLE_INCLUDE(2) rec[-1]",
])  # fmt: skip


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("command", ["detect", "detect --append_observables", "detect --obs_out obs", "sample"])
def test_the_bytes_are_stims(cli, write, monkeypatch, command, form):
    path = write("a.stim", CERTAIN)
    monkeypatch.chdir(path.parent)
    flags = [*command.split(), "--shots", "128", "--out_format", form, "--out", "out"]
    flags += ["--obs_out_format", form] * ("obs_out" in command)

    def written():
        return [(path.parent / name).read_bytes() for name in ("out", "obs") if (path.parent / name).exists()]

    status = cli(*flags, *["--in"] * (command != "sample"), path)[0]
    ours = written()
    if form == "dets" and "obs_out" in command:
        with pytest.raises(IndexError, match="combine"):
            stim.main(command_line_args=[*flags, "--in", str(path)])
        assert status == 2
    else:
        assert status == stim.main(command_line_args=[*flags, "--in", str(path)]) == 0
        assert ours == written() and ours[0]


@pytest.mark.parametrize("form", FORMATS)
def test_stim_reads_back_shots_that_came_in_many_batches(cli, write, monkeypatch, form):
    monkeypatch.setattr("gpurw.running.shots._piece_size", lambda *_: 40)
    path = write("a.stim", memory())
    flags = "--shots", 640, "--seed", 3, "--search-work", 0, "--append_observables", "--out_format", form
    assert cli("detect", path, *flags, "--out", path.parent / "out")[0] == 0
    read = stim.read_shot_data_file(path=path.parent / "out", format=form, num_detectors=24, num_observables=1)
    assert np.array_equal(read, np.hstack(gpurw.plan_samples(path, search_work=0).detect(640, seed=3)))


def test_postselection_from_a_saved_plan(cli, tmp_path):
    plan = gpurw.plan_samples(memory())
    plan.save(tmp_path / "a.plan")
    out = cli("detect", tmp_path / "a.plan", "--shots", 500, "--seed", 1, "--postselect", "all")[1]
    assert out == ("0" * 24 + "\n") * plan.count(500, seed=1, postselect="all").accepted != ""


@pytest.mark.parametrize(
    "flags",
    ["--shots -1", "--postselect 24", "--shots 63 --out_format ptb64", "--noise-scale 1e9", "--in b", "--memory 100"],
)
def test_a_refusal_leaves_the_output_as_it_was(cli, write, flags):
    out = write("out", "old")
    status, _, err = cli("detect", write("a.stim", memory()), "--out", out, *flags.split())
    assert status == 2 and err.count("\n") == 1 and out.read_text() == "old"


def test_pymatching_decodes_the_events(cli, write, tmp_path):
    pymatching, text = pytest.importorskip("pymatching"), memory(angle=0.01)
    model = write("a.dem", str(gpurw.twirled(text).detector_error_model(decompose_errors=True)))
    events = write("events", cli("detect", write("a.stim", text), "--shots", 5000, "--obs_out", tmp_path / "truth")[1])
    flags = f"predict --dem {model} --in {events} --in_format 01 --out {tmp_path / 'guess'} --out_format 01"
    assert pymatching.cli(command_line_args=flags.split()) == 0
    truth, guess = (np.loadtxt(tmp_path / name) for name in ("truth", "guess"))
    assert (truth != guess).sum() < truth.sum() / 4
