"""The third-party circuits of ../shared, against their reference values."""

import re

import pytest

import gpurw
from tests.support import SHARED, assert_meets, references

HEAVY = ("ibm_nq70_fstate", "random_n24_g1728", "tpar_gf2_10_mult")


@pytest.mark.parametrize(("path", "reference"), references("bench") + references("abstracts"))
@pytest.mark.slow
def test_bench_and_abstracts(path, reference):
    assert_meets(gpurw.amplitude(path, reference["bits"]), reference)
    assert_meets(gpurw.amplitude(path, reference["bits"], precision="single"), reference, 1e-4)


@pytest.mark.parametrize(("path", "reference"), references("qasmbench"))
@pytest.mark.slow
def test_qasmbench(path, reference):
    if "error" not in reference:
        assert_meets(gpurw.amplitude(path, reference["bits"]), reference)
        return
    cause = reference["error"].partition(": ")[2].replace("gate after", "after").rpartition(": ")[2]
    with pytest.raises(gpurw.InputError, match=rf"{path.name}:\d+: .*({cause}|outcome that is used)") as refusal:
        gpurw.amplitude(path)
    if "no amplitudes" in str(refusal.value) and path.stat().st_size < 8000:
        assert gpurw.marginals(path, [0]).sum() == pytest.approx(1)


@pytest.mark.parametrize(("path", "reference"), references("noisy"))
@pytest.mark.slow
def test_noisy(path, reference):
    found = gpurw.logical_error(path, memory="8GB")
    assert abs(found.acceptance - reference["acceptance"]) <= found.acceptance_rounding + 1e-14
    if "logical_error" in reference:  # The references have rounding of their own.
        assert abs(found.logical_error - reference["logical_error"]) <= found.rounding + 1e-15


@pytest.mark.parametrize(("path", "reference"), references("bench"))
@pytest.mark.parametrize("backend", ["jax", "cupy-on-host", "cupy-on-gpu"], indirect=True)
@pytest.mark.slow
def test_bench_on_the_other_backends(request, backend, path, reference):
    widest = {"jax": 22, "cupy-on-host": 17, "cupy-on-gpu": 30}[request.node.callspec.params["backend"]]
    if path.stem in HEAVY and widest < 24:
        pytest.skip(f"wider than {widest}")
    plan = gpurw.plan(path, evaluations=4, backend="numpy")
    if plan.width > widest:
        pytest.skip(f"wider than {widest}")
    assert_meets(complex(plan.amplitudes(reference["bits"], backend=backend)), reference)


@pytest.mark.slow
def test_the_budget_of_cultivation_agrees_with_finite_differences():
    if not (path := SHARED / "noisy" / "cultivation_d3.stim").exists():
        pytest.skip("the reference circuits are not at hand")
    lines, step = path.read_text().splitlines(), 0.01

    def error_with(line, factor):
        scaled = re.sub(r"\(([^)]*)\)", lambda match: f"({float(match[1]) * factor!r})", lines[line], count=1)
        return gpurw.logical_error("\n".join([*lines[:line], scaled, *lines[line + 1 :]])).logical_error

    budget = sorted(gpurw.plan_logical_error(path).budget(), key=lambda row: -abs(row.share))
    for row in budget[:4] + budget[4::8]:
        line = int(row.instruction.split(":")[-2]) - 1
        slope = (error_with(line, 1 + step) - error_with(line, 1 - step)) / (2 * step)
        assert row.slope == pytest.approx(slope, rel=1e-4, abs=1e-6 * budget[0].slope)
