"""Opening a plan of any kind."""

from typing import BinaryIO, Unpack

from gpurw.inputs.arguments.types import FilePath
from gpurw.planning.options import PlanOptions
from gpurw.queries.detectors import DetectorPlan
from gpurw.queries.expectation import ExpectationPlan
from gpurw.queries.logical_error import LogicalErrorPlan
from gpurw.queries.plan import Plan
from gpurw.queries.sample_plan import SamplePlan
from gpurw.storage.plan_file import read_plan

AnyPlan = Plan | ExpectationPlan | LogicalErrorPlan | DetectorPlan | SamplePlan
_CLASSES: tuple[type[AnyPlan], ...] = Plan, ExpectationPlan, LogicalErrorPlan, DetectorPlan, SamplePlan


def load_plan(path: FilePath | BinaryIO, **options: Unpack[PlanOptions]) -> AnyPlan:
    """Read a saved plan, whatever its kind.

    Args:
        path: The file's path, or the file, open for reading bytes.
        **options: The plan's defaults. It keeps its precision and memory cap unless these give others.

    Returns:
        A `Plan`, an `ExpectationPlan`, a `LogicalErrorPlan`, a `DetectorPlan` or a `SamplePlan`.

    >>> import gpurw
    >>> gpurw.plan_expectation("qreg q[1];", "Z0").save("z.plan")
    >>> type(gpurw.load_plan("z.plan")).__name__
    'ExpectationPlan'
    """
    saved = read_plan(path)
    kind = next(each for each in _CLASSES if saved.kind == each._KIND)
    return kind._restored(saved, saved.options.updated(options))
