"""A GPU's cost constants, from its attributes. None of this has been fitted to measured times."""

from typing import Any, NamedTuple

from gpurw.decomposition.cost import Costs

MOST_SIDE_BITS = 30
"""cuBLAS takes the sides of matrices, and their number, as signed 32-bit integers."""
_SHARE = 0.7
"""Of a peak rate, that a good kernel reaches."""
_TERM_INSTRUCTIONS, _PASS_INSTRUCTIONS, _BUTTERFLY_SUMS, _PASSES = 50, 90, 16, 1.6
"""From the machine code, with the butterflies of eight Hadamards; and the mean passes of a large frame change."""
_LEAST_BYTES_A_SECOND = 1e11
"""For a device that shares the host's memory, and gives no clock for it."""


class Speeds(NamedTuple):
    """Peak rates a second. An instruction or a multiply-add is one thread's."""

    memory_bytes: float
    instructions: float
    single_sums: float
    double_sums: float
    double_products: float  # multiply-adds in cuBLAS, which has tensor cores on some devices

    def costs(self, precision: str, *, in_lanes: bool = False) -> Costs:
        is_double = precision == "double"
        entry = (16 if is_double else 8) / self.memory_bytes
        sums = self.double_sums if is_double else self.single_sums
        term = max(_TERM_INSTRUCTIONS / self.instructions, 8 / sums, entry / 2)
        frame = _PASSES * max(2 * entry, _PASS_INSTRUCTIONS / self.instructions, _BUTTERFLY_SUMS / sums)
        multiplication = 4 / (self.double_products if is_double else self.single_sums)
        if in_lanes:  # Every operand and every level of butterflies goes to memory.
            term = max(entry, 4 / sums)
            return Costs(_ns(term), _ns(entry), _ns(8 * entry), _ns(term), _ns(4 * entry), _ns(4 * entry), fresh=0.0)
        return Costs(
            _ns(term),
            _ns(entry),
            _ns(frame),
            _ns(multiplication),
            step=20.0,
            launch=8e3,
            fresh=0.0,
            side_cap=MOST_SIDE_BITS,
        )


def _ns(seconds_at_peak: float) -> float:
    return 1e9 * seconds_at_peak / _SHARE


def speeds_of(cupy: Any, device: int | None) -> Speeds:
    runtime, number = cupy.cuda.runtime, cupy.cuda.Device(device).id
    names = "MultiProcessorCount ClockRate MemoryClockRate GlobalMemoryBusWidth SingleToDoublePrecisionPerfRatio"
    count, kilohertz, memory_kilohertz, bus_bits, ratio = (
        runtime.deviceGetAttribute(getattr(runtime, f"cudaDevAttr{name}"), number) for name in names.split()
    )
    about = runtime.getDeviceProperties(number)
    capability, cycles = (about["major"], about["minor"]), 1e3 * kilohertz * count
    single = cycles * (64 if capability <= (8, 0) else 128)
    double = single / max(1, ratio)
    memory = max(2e3 * memory_kilohertz * bus_bits / 8, _LEAST_BYTES_A_SECOND)
    return Speeds(memory, 128 * cycles, single, double, double * (2 if capability in ((8, 0), (9, 0)) else 1))
