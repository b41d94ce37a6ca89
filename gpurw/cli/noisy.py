"""`gpurw logical-error`."""

import math
import re
from typing import Any

import numpy as np

import gpurw
from gpurw._files import new_figure, picture_kind, save_figure
from gpurw.cli.output import Rows, to_json
from gpurw.cli.run import Run
from gpurw.errors import InputError
from gpurw.inputs.load import load_circuit

SAVED_EVALUATIONS = 4


def detector_list(text: str | None, count: int) -> list[int] | None:
    if text is None or text == "all":
        return None
    found: list[int] = []
    for word in [] if text == "none" else text.replace(",", " ").split() or [""]:
        if not (ends := re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", word)) or int(ends[1]) > int(ends[2] or ends[1]):
            raise InputError(f"--postselect takes all, none, or numbers and ranges such as 0-7,12; got '{text}'")
        found += [*range(int(ends[1]), min(int(ends[2] or 0), count)), int(ends[2] or ends[1])]
    return found


def planned(run: Run, scales: list[float] | None, evaluations: int) -> "gpurw.LogicalErrorPlan":
    if run.parameters:
        raise InputError("a logical error has no parameters for --param; --noise-scale changes the noise")
    if run.saved:
        if run.arguments.postselect is not None:
            raise InputError("a saved plan has its detectors built in; give --postselect to 'gpurw plan' instead")
        run.connect()
        return run.saved
    circuit = load_circuit(run.source)
    detectors = detector_list(run.arguments.postselect, len(circuit.detectors))
    run.connect()
    return gpurw.plan_logical_error(
        circuit, postselect=detectors, most_noise_scale=scales, evaluations=evaluations, checkpoint=run.checkpoint,
        **run.given,
    )  # fmt: skip


def logical_error(run: Run) -> None:
    arguments, scales = run.arguments, run.arguments.noise_scale
    run.require_writable(arguments.plot)
    if arguments.budget and (len(scales) > 1 or arguments.checkpoint):
        raise InputError("--budget is for one noise scale, and keeps no checkpoint")
    figure = arguments.plot and picture_kind(arguments.plot) and new_figure(6, 6)
    made = planned(run, scales, len(scales) + 3 * arguments.budget).fitted(**run.running)
    run.lap("plan")
    rates = made(scales, checkpoint=run.checkpoint)
    shares = made.budget(scales[0]) if arguments.budget else []
    run.lap("contract")
    rows = list(zip(*(column.tolist() for column in rates), strict=True))
    if arguments.json:
        results = [dict(zip(rates._fields, _rounded(*row), strict=True)) for row in rows]
        print(to_json({"results": results, "plan": made.to_dict(), **({"budget": _listed(shares)} if shares else {})}))
    else:
        if not (arguments.csv and shares):
            Rows(arguments, rates._fields[:4]).write(_cells(*row, as_numbers=arguments.csv) for row in rows)
        _write_budget(arguments, shares)
        if not arguments.csv:
            run.summarise(made.to_dict())
    if figure:
        _draw(figure, rates)
        save_figure(figure, arguments.plot)


def supported(value: float, rounding: float) -> str:
    """The value with no digit finer than its rounding, or the bound that it lies under."""
    if not math.isfinite(value + rounding):
        return "unknown"
    if value <= rounding:
        return f"<{2 * rounding:.0e}" if rounding else "0"
    digits = math.floor(math.log10(value)) - math.ceil(math.log10(rounding)) + 1 if rounding else 15
    return f"{value:#.{min(max(digits, 1), 15)}g}".replace(".e", "e").rstrip(".")


def _number(value: float, rounding: float) -> float:
    """With no digit that the rounding does not support. What is below the rounding is 0."""
    text = supported(value, rounding)
    return 0.0 if text[0] == "<" else np.nan if text == "unknown" else float(text)


def _rounded(scale: float, acceptance: float, error: float, rounding: float, own: float) -> tuple[float, ...]:
    """Dropping digits moves a number, and the stated rounding covers that too."""
    shown = _number(acceptance, own), _number(error, rounding)
    return scale, *shown, _above(rounding + abs(shown[1] - error)), _above(own + abs(shown[0] - acceptance))


def _above(rounding: float) -> float:
    return float(f"{1.06 * rounding:.1e}")


def _cells(*row: float, as_numbers: bool) -> tuple[Any, ...]:
    scale, acceptance, error, rounding, own = row
    if as_numbers:
        return f"{scale:.15g}", *_rounded(*row)[1:4]
    return f"{scale:.15g}", supported(acceptance, own), supported(error, rounding), f"{_rounded(*row)[3]:.1e}"


def _listed(shares: list[Any]) -> list[dict[str, Any]]:
    rows = []
    for share in shares:
        place, _, name = share.instruction.rpartition(": ")
        line = place.rpartition(":")[2]
        rows.append({"line": int(line) if line.isdecimal() else None, **share._replace(instruction=name)._asdict()})
    return rows


def _write_budget(arguments: Any, shares: list[Any]) -> None:
    rows = _listed(shares)
    if rows and not arguments.csv:
        print()
        rows.sort(key=lambda row: -abs(row["share"]))
    output = Rows(arguments, ("line", "instruction", "share", "slope"))
    output.write(
        (str(row["line"]), row["instruction"], round(row["share"], 6) + 0.0, float(f"{row['slope']:.4g}"))
        for row in rows
    )


def _draw(figure: Any, rates: Any) -> None:
    scales, acceptance, error, rounding, _ = (column[np.argsort(rates.noise_scale)] for column in rates)
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    known = error > rounding
    above.plot(scales[known], error[known], "o-")
    if not known.all():
        above.plot(scales[~known], 2 * rounding[~known], "v", color="0.5", label="below the rounding")
        above.legend()
    above.set(ylabel="logical error", yscale="log" if (rounding > 0).any() else "linear")
    below.plot(scales, acceptance, "o-")
    below.set(xlabel="noise scale", ylabel="acceptance", xscale="log" if scales[0] > 0 else "linear", ylim=(0, 1.05))
