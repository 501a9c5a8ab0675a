"""`jaxfit check`, which examines a problem, and `jaxfit doctor`, which examines the installation."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click

from jaxfit.cli import output
from jaxfit.cli.options import json_option, points_option, takes_problem
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import prepare_machine, require_problem

if TYPE_CHECKING:
    from jaxfit.analysis.diagnostics.check import Diagnosis, GradientCheck, Share

_MANY_FAILURES = 0.2  # as a share of the samples
_MAX_ROWS = 15  # of a table of costs


@click.command()
@takes_problem
@points_option
@click.option("--samples", type=click.IntRange(0, 10**6), default=256, metavar="N", help="Try N points.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Draw them with this seed.")
@click.option(
    "--max-time", type=click.FloatRange(0), default=60, metavar="SECONDS", help="Stop trying after this time."
)
@json_option
def check(loader: Loader, points: str | None, samples: int, seed: int, max_time: float, as_json: bool) -> int:
    """Look for reasons why a fit may go badly.

    This simulates random points within the bounds and counts the failures. It also finds parameters without
    effect, tests the gradient, and shows which measurements add most to the value.
    """
    from jaxfit.analysis.diagnostics.check import diagnose

    with output.stdout_to_stderr():
        problem = require_problem(loader.build(), "check")
        diagnosis = diagnose(problem.definition, loader.points(points), samples, seed, max_time)
    if as_json:
        output.show_json(_as_json(diagnosis), problem.note)
    else:
        free = [name for name, parameter in problem.parameters.items() if not parameter.fixed]
        paragraphs = map("\n".join, _paragraphs(diagnosis, free))
        output.show("\n\n".join(filter(None, paragraphs)))
    return output.ALL_FAILED if diagnosis.without_effect is None else 0


def _as_json(diagnosis: "Diagnosis") -> dict[str, Any]:
    failed, gradient = sum(cause.failed for cause in diagnosis.causes), diagnosis.gradient
    outcome = {"agrees": None, "failure": gradient} if isinstance(gradient, str) else gradient._asdict()
    return {
        "samples": diagnosis.samples,
        "failed": failed,
        "failed_share": failed / diagnosis.samples if diagnosis.samples else None,
        "failures": [cause._asdict() for cause in diagnosis.causes],
        "point": diagnosis.point,
        "value": diagnosis.value,
        **({"failure": diagnosis.failure} if diagnosis.failure else {}),
        "without_effect": diagnosis.without_effect,
        "gradient_check": outcome,
        "by_observable": [share._asdict() for share in diagnosis.by_observable],
        "by_condition": [share._asdict() for share in diagnosis.by_condition],
    }


def _paragraphs(diagnosis: "Diagnosis", free: list[str]) -> Iterator[Iterable[str]]:
    """Yield the lines of each paragraph of the report. A paragraph may have none."""
    has_value = diagnosis.without_effect is not None
    yield _describe_failures(diagnosis, free)
    if diagnosis.without_effect:
        advice = "  No data can tell their values. Fix them, or measure what depends on them."
        yield [f"Parameters with no effect: {', '.join(diagnosis.without_effect)}", advice]
    elif has_value:
        yield ["Parameters with no effect: none"]
    yield _describe_gradient(diagnosis.gradient)
    if has_value:
        yield [f"Value at {diagnosis.point}: {diagnosis.value:.10g}"]
    yield _table_of_costs("observable", diagnosis.by_observable)
    yield _table_of_costs("condition", diagnosis.by_condition)


def _describe_failures(diagnosis: "Diagnosis", free: list[str]) -> Iterator[str]:
    failed = sum(cause.failed for cause in diagnosis.causes)
    if diagnosis.samples:
        yield f"Failed simulations: {failed} of {diagnosis.samples} across the bounds"
    for cause in diagnosis.causes:
        yield f"  {cause.share:.1%}: {cause.cause}"
        yield "    as at " + " ".join(f"{name}={cause.examples[0][name]:.6g}" for name in free)
    if failed > _MANY_FAILURES * diagnosis.samples:
        yield "  A search wastes much of its time on these. Narrow the bounds, or mend the cause."
    if diagnosis.failure:
        yield f"The point that was to be checked has no value: {diagnosis.failure}"


def _describe_gradient(gradient: "GradientCheck | str") -> Iterator[str]:
    if isinstance(gradient, str):
        yield f"Gradient: not checked, as {gradient}"
        return
    verdict = "agrees with" if gradient.agrees else "DIFFERS from"
    place = " just beside the point" if gradient.beside else ""
    errors = f"The relative error is {gradient.error:.1e}, and theirs about {gradient.uncertainty:.1e}"
    yield f"Gradient: it {verdict} central differences{place}. {errors}"
    if not gradient.agrees:
        gaps = {name: abs(exact - difference) for name, (exact, difference) in gradient.slopes.items()}
        for name in sorted(gaps, key=lambda name: -gaps[name])[:3]:
            yield "  {}: {:.6g} against {:.6g}".format(name, *gradient.slopes[name])
        yield "  The model may jump at a time that it does not state, or --rtol may be too loose."


def _table_of_costs(heading: str, shares: "list[Share]") -> Iterator[str]:
    if not any(share.name for share in shares):
        return
    width = max(len(heading), *(len(share.name) for share in shares[:_MAX_ROWS]))
    yield f"{heading:{width}}  measurements  {'cost':>12}  {'for each':>12}"
    for name, count, cost in shares[:_MAX_ROWS]:
        yield f"{name:{width}}  {count:12}  {cost:12.6g}  {cost / count:12.6g}"
    if len(shares) > _MAX_ROWS:
        yield f"and {len(shares) - _MAX_ROWS} more; --json has them all"


@click.command()
@json_option
def doctor(as_json: bool) -> int:
    """Check the installation, and say how to mend it.

    This tries the CPU, any GPU, the cache and MPI. To test several ranks, run it under mpirun.
    """
    prepare_machine({})
    from jaxfit.analysis.diagnostics.doctor import examine

    findings = examine()
    if as_json:
        output.show_json({"checks": [finding._asdict() for finding in findings]})
    else:
        width = max(len(finding.subject) for finding in findings)
        for subject, status, description, advice in findings:
            output.show(f"{status:7} {subject:{width}}  {description}")
            if advice:
                output.show(f"{'':{width + 10}}{advice}")
    return int(any(finding.status == "problem" for finding in findings))
