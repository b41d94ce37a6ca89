"""The kernels of shots, in their host build and on a GPU where there is one."""

import numpy as np
import pytest

import gpurw
from gpurw.backends.cuda import shots, source
from gpurw.planning import routes
from tests.backends.cuda.on_host import stand_in
from tests.backends.cuda.test_kernels import edited
from tests.queries.test_routes import wide_circuit
from tests.queries.test_sample_plan import memory, p_value, random_stim
from tests.support import all_bits

pytestmark = pytest.mark.usefixtures("compiler")


@pytest.fixture(params=["sweep", "tour"])
def route(request, monkeypatch):
    if request.param == "tour":
        request.getfixturevalue("by_tours")
    else:
        monkeypatch.setattr(routes, "_TERMS_OF_A_WIDE_LEAF", np.inf)
    return request.param


def p_value_on_the_device(seed, count=4000):
    text = random_stim(np.random.default_rng(seed))
    samples = gpurw.plan_samples(text, search_work=0.002).sample(count, seed=seed, backend="cupy")
    return p_value(gpurw.probability(text, all_bits(samples.shape[1]), backend="numpy"), samples)


@pytest.mark.parametrize("backend", ["cupy-on-host", "cupy-on-gpu"], indirect=True)
class TestOnADevice:
    def test_random_circuits_follow_their_distributions(self, backend, route):
        assert min(p_value_on_the_device(seed, 4000 if route == "sweep" else 1000) for seed in range(6)) > 1e-4

    def test_a_seed_gives_the_shots_of_the_cpu_in_any_chunks(self, backend, route, monkeypatch):
        monkeypatch.setattr(shots, "_MOST_SHOTS_AT_ONCE", 1024)
        monkeypatch.setattr(shots, "MOST_BLOCKS", 2)
        plan = gpurw.plan_samples(memory(rounds=1 if route == "tour" else 5), search_work=0.002)
        for postselect in ([], [0, 1, 5]):
            asked = {"seed": 3, "postselect": postselect, "noise_scale": 3}
            for ours, expected in zip(
                plan.detect(1300, backend=backend, **asked), plan.detect(1300, **asked), strict=True
            ):
                assert np.array_equal(ours, expected) and ours.any()
        assert plan.count(1300, backend=backend, **asked) == plan.count(1300, **asked)

    @pytest.mark.slow
    @pytest.mark.parametrize("precision", ["double", "single"])
    def test_wide_tables(self, backend, route, precision):
        plan = gpurw.plan_samples(wide_circuit(0, 10, 300), search_work=0.01, precision=precision)
        assert plan.width > 4 and np.array_equal(plan.sample(20, seed=0, backend=backend), plan.sample(20, seed=0))


@pytest.mark.slow
def test_the_test_fails_when_a_moves_sign_is_dropped():
    with edited("number % 64) ^ reversed;", "number % 64);"):
        assert sum(p_value_on_the_device(seed) < 1e-9 for seed in range(10)) >= 2


def draw_a_few(count=70):
    plan = gpurw.plan_samples("H 0 1\nT 0 1\nCX 0 1\nX_ERROR(0.2) 0\nH 0\nT 0\nH 0 1\nM 0 1", search_work=0)
    assert np.array_equal(plan.sample(count, seed=0, backend="cupy"), plan.sample(count, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_the_kernels_are_clean_under_sanitizers(route, sanitizer):
    with stand_in.installed(mode=sanitizer):
        draw_a_few()


def test_more_shots_take_no_more_launches_and_only_their_bits_come_back(route):
    plan, launches = gpurw.plan_samples(memory(rounds=1), search_work=0), []
    for count in (600, 3000):
        with stand_in.installed() as cupy:
            plan.detect(count, backend="cupy")
        launches.append([entry[0] for entry in cupy.log if entry[0] in (*source.KERNELS, "matmul", "upload")])
    assert launches[0] == launches[1] and ("draw_leaf" in launches[0]) == (route == "tour")
    assert sum(entry[1] for entry in cupy.log if entry[0] == "download") < 9 * count


def test_a_cap_holds_on_the_device(route):
    plan = gpurw.plan_samples(memory(rounds=1), search_work=0)
    with stand_in.installed(memory=400_000):
        assert np.array_equal(plan.sample(2000, seed=0, backend="cupy"), plan.sample(2000, seed=0))
