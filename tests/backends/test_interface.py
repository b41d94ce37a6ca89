"""A backend of one's own needs only the interface."""

import numpy as np
import pytest

import gpurw
from gpurw.backends import probes, registry
from gpurw.backends.interface import Backend
from gpurw.decomposition.cost import Costs
from tests.support import all_bits, assert_close, dense_graph_state, random_circuit, state


class Interpreter(Backend):
    name, place = "interpreter", "the interpreter"

    def __init__(self, memory=1 << 30):
        self.memory, self.members_run = memory, 0

    def costs(self, precision):
        return Costs(term=20.0, entry=20.0, frame=100.0, multiplication=1.0, step=1e4, launch=1e4, fresh=0.0)

    def free_memory(self, setup):
        return self.memory

    def start(self, program, layout, setup):
        return Runner(self, program)


class Runner:
    def __init__(self, backend, program):
        self.backend, self.program = backend, program

    def run(self, weights, tick):
        self.backend.members_run += len(weights)
        return probes.reference(self.program, weights), np.zeros(len(weights), np.int64)


def test_it_gives_right_amplitudes_by_name(monkeypatch):
    monkeypatch.setitem(registry.BACKENDS, "interpreter", backend := Interpreter())
    circuit, values = random_circuit(np.random.default_rng(0), 5, 40, 2), [0.3, -1.2]
    plan = gpurw.plan(circuit, backend="interpreter")
    assert_close(plan.amplitudes(all_bits(5), parameters=values), state(circuit, values))
    assert backend.members_run == 32


@pytest.mark.slow
def test_plans_are_sliced_for_its_memory_and_refused_in_its_words():
    circuit, backend = dense_graph_state(np.random.default_rng(0), 26), Interpreter(16_000)
    assert_close(gpurw.amplitude(circuit, backend=backend, search_work=0.01), gpurw.amplitude(circuit))
    assert backend.members_run > 1
    with pytest.raises(gpurw.MemoryLimitError, match="the interpreter can spare 8 bytes"):
        gpurw.amplitude(circuit, backend=Interpreter(10))


def test_auto_chooses_it_where_it_pays(monkeypatch):
    monkeypatch.setitem(registry.BACKENDS, "interpreter", backend := Interpreter())
    circuit = random_circuit(np.random.default_rng(0), 4, 30)
    gpurw.amplitude(circuit)
    assert not backend.members_run
    backend.seconds_to_pay = lambda: 0
    assert_close(gpurw.amplitude(circuit), state(circuit)[0])
    assert backend.members_run == 1
