"""The errors that gpurw raises. Every layer may import this module, and it imports nothing of ours."""


class GpurwError(Exception):
    """Base class of every error that gpurw raises on purpose."""


class InputError(GpurwError, ValueError):
    """A circuit, diagram, bitstring, observable or option is malformed, unsupported or past a stated limit."""


class MemoryLimitError(GpurwError, MemoryError):
    """The work does not fit in the memory allowed. Raised before any table is allocated."""


class BackendError(GpurwError, RuntimeError):
    """A backend, device, cluster or optional package cannot be used."""


class StorageError(GpurwError, ValueError):
    """A plan or checkpoint file cannot be read or written, is damaged, or belongs to other work."""
