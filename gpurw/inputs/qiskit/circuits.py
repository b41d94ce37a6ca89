"""Qiskit circuits into gates."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeAlias

import numpy as np
from qiskit import circuit as qc
from qiskit.circuit import library
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from gpurw.diagram.circuit import Circuit
from gpurw.errors import InputError
from gpurw.inputs.common import limits, matrices
from gpurw.inputs.common.emitter import OPAQUE, Emitter
from gpurw.inputs.common.flow import UNBOUNDED, Flow, Variable
from gpurw.inputs.common.gates import GATES, apply_gate
from gpurw.inputs.common.nesting import Work, run_nested
from gpurw.inputs.qiskit.angles import AngleReader
from gpurw.inputs.qiskit.conditions import Conditions
from gpurw.inputs.qiskit.noise_models import NoiseModel, apply_channel, is_channel, label_of

Wires: TypeAlias = tuple[int, ...]


def from_qiskit(
    circuit: Any, noise: NoiseModel | None = None, locate: Callable[[int], str] = "instruction {}".format,
    *, counted: bool = False,
) -> Circuit:  # fmt: skip
    """`locate` says where an instruction, given by its index, came from. `counted` skips the check of the size."""
    limits.check_qubits(circuit.num_qubits)
    if not counted:
        _check_size(circuit)
    circuit = noise.with_delay_noise(circuit) if noise else circuit

    variables = _loop_variables(circuit) if circuit.parameters else ()
    parameters = [parameter for parameter in circuit.parameters if parameter not in variables]

    def qubit_name(index: int) -> str:
        registers = circuit.find_bit(circuit.qubits[index]).registers if index >= 0 else ()
        return f"{registers[0][0].name}[{registers[0][1]}]" if registers else f"qubit {index}"

    walker: _Walker = _Walker(Emitter(qubit_name, lambda: locate(walker.position)), AngleReader(parameters))
    wires = tuple(range(circuit.num_qubits)), tuple(range(circuit.num_clbits))
    try:
        run_nested(walker.circuit(circuit, *wires, noise, top=True))
    except (InputError, QiskitError, ArithmeticError, ValueError, RecursionError) as error:
        raise InputError(f"{locate(walker.position)}: {getattr(error, 'message', error)}") from None
    return walker.emitter.circuit(circuit.num_qubits, tuple(p.name for p in parameters), circuit.num_clbits)


def _loop_variables(circuit: Any) -> set[Any]:
    """Older releases of Qiskit list them among the circuit's parameters."""
    found, blocks = set(), [circuit]
    for block in blocks:
        for operation in (instruction.operation for instruction in block.data if instruction.is_control_flow()):
            blocks += operation.blocks
            if isinstance(operation, qc.ForLoopOp):
                found.add(operation.params[1])
    return found


def _check_size(circuit: Any) -> None:
    """Count what plain nested definitions expand to, each distinct one once, before any is expanded."""
    sizes: dict[int, tuple[Any, int]] = {}  # The definition is kept so that its id is not reused.

    def count(definition: Any) -> Work:
        size = len(definition.data)
        for instruction in definition.data:
            if not instruction.is_standard_gate() and type(instruction.operation) in (qc.Gate, qc.Instruction):
                inner = instruction.operation.definition
                if inner is not None and id(inner) not in sizes:
                    yield count(inner)
                size += sizes[id(inner)][1] if inner is not None else 0
        limits.check_gates(size)
        sizes[id(definition)] = definition, size

    run_nested(count(circuit))


class _Walker:
    def __init__(self, emitter: Emitter, angle: AngleReader) -> None:
        self.emitter, self.angle = emitter, angle
        self.position = 0
        self._flow, self._variables = Flow(emitter), dict[Any, Variable]()

    def circuit(
        self, circuit: Any, qubits: Wires, clbits: Wires, noise: NoiseModel | None = None, *, top: bool = False
    ) -> Work:
        emitter = self.emitter
        emitter.count(len(circuit.data))
        emitter.phase((), self.angle(circuit.global_phase))
        wire = dict(zip([*circuit.qubits, *circuit.clbits], qubits + clbits, strict=True)).__getitem__
        for position, instruction in enumerate(circuit.data):
            if top:
                self.position = position
            if not self._flow.goes_on():
                return
            on, name = tuple(map(wire, instruction.qubits)), instruction.name
            if noise is None and name in GATES and instruction.is_standard_gate():
                emitter.use(name, on)
                apply_gate(emitter, name, on, [self.angle(value) for value in instruction.params])
            else:
                yield self._instruction(instruction, on, wire, noise)

    def _instruction(
        self, instruction: Any, qubits: Wires, wire: Callable[[Any], int], noise: NoiseModel | None
    ) -> Work:
        emitter, operation, clbits = self.emitter, instruction.operation, tuple(map(wire, instruction.clbits))
        if isinstance(operation, qc.BreakLoopOp | qc.ContinueLoopOp):
            if not self._flow.loops:
                raise emitter.refusal(operation.name, (), "is outside any loop")
            self._flow.jump(self._flow.loops[-1][isinstance(operation, qc.ContinueLoopOp)])
        elif instruction.is_control_flow() or isinstance(operation, qc.Store):
            conditions = Conditions(emitter, self._flow, self._variables, wire)
            yield self._control_flow(operation, qubits, clbits, conditions, noise)
        elif noise is None:
            yield self.operation(operation, qubits, clbits)
        elif isinstance(operation, qc.Measure):
            noise.measure(emitter, qubits[0], clbits[0])
        elif isinstance(operation, library.Initialize) and not _is_given_by_amplitudes(operation):
            yield self.circuit(operation.definition.decompose(), qubits, clbits, noise)  # As Aer writes it out.
        else:
            with noise.around(emitter, operation.name, qubits, label_of(operation)) as is_whole:
                is_whole = is_whole or instruction.is_standard_gate()
                yield self.operation(operation, qubits, clbits, None if is_whole else noise)

    def operation(self, operation: Any, qubits: Wires, clbits: Wires = (), noise: NoiseModel | None = None) -> Work:
        """`noise` is for the instructions of the operation's definition."""
        emitter, name = self.emitter, operation.name
        if isinstance(operation, qc.Barrier | qc.Delay) or _only_saves(operation):
            return
        if isinstance(operation, qc.Measure):
            emitter.measure(qubits[0], clbits[0])
        elif isinstance(operation, qc.Reset):
            emitter.reset(qubits[0])
        elif is_channel(operation):
            apply_channel(emitter, operation, qubits, clbits)
        elif isinstance(operation, qc.AnnotatedOperation):
            yield self._modified(operation.base_op, operation.modifiers, qubits)
        elif name in GATES and qc.CircuitInstruction(operation).is_standard_gate():
            emitter.use(name, qubits)
            apply_gate(emitter, name, qubits, [self.angle(value) for value in operation.params])
        elif _is_controlled_base(operation):
            emitter.use(name, qubits)
            with emitter.controlled(qubits[: operation.num_ctrl_qubits], operation.ctrl_state):
                yield self.operation(operation.base_gate, qubits[operation.num_ctrl_qubits :])
        elif (special := _special_case(operation)) is not None:
            emitter.use(name, qubits)
            special(self, operation, qubits)
        elif getattr(operation, "definition", None) is not None:
            if isinstance(operation, qc.Gate):
                emitter.use(name, qubits)
            yield self.circuit(operation.definition, qubits, clbits, noise)
        elif hasattr(operation, "to_circuit"):
            yield self.circuit(operation.to_circuit(), qubits, clbits)
        elif hasattr(operation, "__array__"):
            emitter.use(name, qubits)
            self.matrix(operation, qubits)
        else:
            raise emitter.refusal(
                name, qubits, OPAQUE if isinstance(operation, qc.Gate) else "is an instruction that gpurw does not know"
            )

    def _control_flow(
        self, operation: Any, qubits: Wires, clbits: Wires, conditions: Conditions, noise: NoiseModel | None
    ) -> Work:
        def run(body: Any) -> Work:
            return self.circuit(body, qubits, clbits, noise)

        if isinstance(operation, qc.Store):
            conditions.store(operation.lvalue, operation.rvalue)
        elif isinstance(operation, qc.BoxOp):
            for annotation in getattr(operation, "annotations", ()):
                reason = f"has the annotation {type(annotation).__name__}, whose effect gpurw does not know"
                raise self.emitter.refusal("box", qubits, reason)
            yield run(operation.body)
        elif isinstance(operation, qc.ForLoopOp):
            values, variable, body = operation.params
            if not isinstance(values, range | tuple | list):
                raise self.emitter.refusal(operation.name, qubits, "needs numbers for its range")
            limits.check_gates(len(values) * max(1, len(body.data)))
            yield self._flow.for_each(values, lambda value: run(_for_round(body, variable, value, conditions)))
        elif isinstance(operation, qc.WhileLoopOp):
            remedy = "Use for_loop(range(n)) with enough rounds, and break_loop() under an if_test inside."
            refusal = self.emitter.refusal(operation.name, qubits, f"{UNBOUNDED} {remedy}")
            yield self._flow.repeat_while(
                lambda: conditions.holds(operation.condition), lambda: run(operation.blocks[0]), refusal
            )
        else:
            for condition, body in conditions.branches(operation):
                yield self._flow.branch(condition, run(body))

    def _modified(self, base: Any, modifiers: Sequence[Any], qubits: Wires) -> Work:
        """The last modifier is the outermost."""
        emitter = self.emitter
        emitter.use(base.name, qubits)
        if not isinstance(base, qc.Gate | qc.AnnotatedOperation) and not hasattr(base, "to_circuit"):
            raise emitter.refusal(base.name, qubits, "is not a gate, so it takes no modifier")
        with ExitStack() as contexts:
            for depth, modifier in reversed(list(enumerate(modifiers))):
                if isinstance(modifier, qc.ControlModifier):
                    contexts.enter_context(emitter.controlled(qubits[: modifier.num_ctrl_qubits], modifier.ctrl_state))
                    qubits = qubits[modifier.num_ctrl_qubits :]
                    continue
                power = -1 if isinstance(modifier, qc.InverseModifier) else modifier.power
                if power == int(power):
                    contexts.enter_context(emitter.repeated(int(power)))
                    continue
                inner = _Walker(Emitter(), self.angle)
                yield inner._modified(base, modifiers[:depth], tuple(range(len(qubits))))
                matrices.apply_power(emitter, base.name, inner.emitter.circuit(len(qubits)), power, qubits)
                return
            yield self.operation(base, qubits)

    def matrix(self, operation: Any, qubits: Wires) -> None:
        limits.check_matrix(operation.name, len(qubits))
        if operation.is_parameterized():
            raise self.emitter.refusal(operation.name, qubits, "is given by a matrix, so its angles cannot be free")
        matrices.apply_matrix(self.emitter, operation.name, operation.to_matrix(), qubits)

    def diagonal(self, operation: Any, qubits: Wires) -> None:
        self.emitter.count(len(operation.params))
        matrices.apply_diagonal(self.emitter, np.angle(np.array(operation.params, complex)), qubits)

    def permutation(self, operation: Any, qubits: Wires) -> None:
        holds = list(range(len(qubits)))
        for position, wanted in enumerate(operation.pattern):
            if (found := holds.index(wanted, position)) != position:
                self.emitter.swap(qubits[position], qubits[found])
                holds[position], holds[found] = holds[found], holds[position]

    def evolution(self, operation: Any, qubits: Wires) -> None:
        """exp(-i t H) itself, as in Qiskit's `Operator`, and not the product formula of the gate's definition."""
        parts = operation.operator if isinstance(operation.operator, list) else [operation.operator]
        parts = [SparsePauliOp.from_sparse_observable(p) if isinstance(p, SparseObservable) else p for p in parts]
        hamiltonian = SparsePauliOp.sum(parts)
        x, z = hamiltonian.paulis.x.astype(np.float32), hamiltonian.paulis.z.astype(np.float32)
        if not x.any() or not ((x @ z.T + z @ x.T) % 2).any():
            self.emitter.count(len(hamiltonian))
            for paulis, on, coefficient in hamiltonian.to_sparse_list():
                angle = self.angle(coefficient) * self.angle(operation.time) * 2.0
                self.emitter.rotate_about(paulis, [qubits[i] for i in on], angle)
        elif operation.is_parameterized() or len(qubits) > limits.MAX_MATRIX_QUBITS:
            reason = (
                f"has terms that do not commute, so it is exact only with a numeric time on up to "
                f"{limits.MAX_MATRIX_QUBITS} qubits. Pass circuit.decompose() to simulate its product formula."
            )
            raise self.emitter.refusal(operation.name, qubits, reason)
        else:
            values, vectors = np.linalg.eigh(hamiltonian.to_matrix())
            matrix = (vectors * np.exp(-1j * float(operation.time) * values)) @ vectors.conj().T
            matrices.apply_matrix(self.emitter, operation.name, matrix, qubits)


def _for_round(body: Any, variable: Any, value: int, conditions: Conditions) -> Any:
    """The body of a loop, with its variable at `value`."""
    if isinstance(variable, expr.Var):
        conditions.store(variable, expr.lift(value, variable.type))
    return body.assign_parameters({variable: value}, strict=False) if isinstance(variable, qc.Parameter) else body


def _is_given_by_amplitudes(initialize: Any) -> bool:
    return len(initialize.params) > 1 and isinstance(initialize.params[0], complex)


def _only_saves(operation: Any) -> bool:
    """Aer's instructions that copy out the state. From a QPY file they come as plain instructions."""
    is_plain = isinstance(operation, qc.Instruction) and not isinstance(operation, qc.Gate)
    return is_plain and operation.name.startswith("save_") and not operation.definition


def _is_controlled_base(operation: Any) -> bool:
    """Whether the gate is exactly its `base_gate` under controls.

    That fails for gates with ancillas or several targets, for `cu`, whose phase is not in its base, and for a custom
    base with angles, whose definition Qiskit does not rebind.
    """
    if not isinstance(operation, qc.ControlledGate):
        return False
    base = operation.base_gate
    if operation.num_qubits != operation.num_ctrl_qubits + base.num_qubits or base.name == "u":
        return False
    return not base.params or qc.CircuitInstruction(base).is_standard_gate() or _special_case(base) is _Walker.matrix


def _special_case(operation: Any) -> Callable[[_Walker, Any, Wires], None] | None:
    for kinds, method in (
        ((library.UnitaryGate, library.HamiltonianGate), _Walker.matrix),
        (library.DiagonalGate, _Walker.diagonal),
        (library.PermutationGate, _Walker.permutation),
        (library.PauliEvolutionGate, _Walker.evolution),
    ):
        if isinstance(operation, kinds):
            return method
    return None
