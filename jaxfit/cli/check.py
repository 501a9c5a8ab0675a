"""`jaxfit check`."""

from typing import Any

import click

from jaxfit.cli import output
from jaxfit.cli.evaluate import points_option
from jaxfit.cli.options import takes_problem
from jaxfit.sources.loader import Loader
from jaxfit.sources.problems import refuse_host

_MANY_FAILURES = 0.2
_LISTED = 15


@click.command()
@takes_problem
@points_option
@click.option(
    "--samples",
    type=click.IntRange(0, 10**6),
    default=256,
    metavar="N",
    help="Random points; by default 256.",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="By default 0.")
@click.option(
    "--max-time",
    type=click.FloatRange(0),
    default=60,
    metavar="SECONDS",
    help="For the samples; by default 60.",
)
@output.json_option
def check(load: Loader, points: str | None, samples: int, seed: int, max_time: float, as_json: bool) -> int:
    """Tell why a fit may go badly."""
    from jaxfit.analysis.diagnostics.check import diagnose

    with output.users_output_aside():
        problem = load()
        refuse_host(problem, "check")
        found = diagnose(problem.definition, load.points(points), samples, seed, max_time)
    if as_json:
        output.show_json(_as_json(found) | ({"note": problem.note} if problem.note else {}))
    else:
        free = [name for name, parameter in problem.parameters.items() if not parameter.fixed]
        parts = _failures(found, free), _effects(found), _gradient(found.gradient), *_costs(found)
        output.show("\n\n".join("\n".join(lines) for lines in parts if lines))
    return output.ALL_FAILED if found.without_effect is None else 0


def _as_json(found: Any) -> dict[str, Any]:
    failed, gradient = sum(cause.failed for cause in found.causes), found.gradient
    return {
        "samples": found.samples,
        "failed": failed,
        "failed_share": failed / found.samples if found.samples else None,
        "failures": [cause._asdict() for cause in found.causes],
        "point": found.point,
        "value": found.value,
        **({"failure": found.failure} if found.failure else {}),
        "without_effect": found.without_effect,
        "gradient_check": {"agrees": None, "failure": gradient}
        if isinstance(gradient, str)
        else gradient._asdict(),
        **{
            key: [share._asdict() for share in getattr(found, key)]
            for key in ("by_observable", "by_condition")
        },
    }


def _failures(found: Any, free: list[str]) -> list[str]:
    failed = sum(cause.failed for cause in found.causes)
    lines = [f"Failed simulations: {failed} of {found.samples} across the bounds"] if found.samples else []
    for cause in found.causes:
        example = " ".join(f"{name}={cause.examples[0][name]:.6g}" for name in free)
        lines += [f"  {cause.share:.1%}: {cause.cause}", f"    as at {example}"]
    if failed > _MANY_FAILURES * found.samples:
        lines.append("  A search wastes much of its time on these. Narrow the bounds, or mend the cause.")
    return lines + (
        [f"The point that was to be checked has no value: {found.failure}"] if found.failure else []
    )


def _effects(found: Any) -> list[str]:
    if found.without_effect is None:
        return []
    advice = ["  No data can tell their values. Fix them, or measure what depends on them."]
    return [
        f"Parameters with no effect: {', '.join(found.without_effect) or 'none'}",
        *advice * bool(found.without_effect),
    ]


def _gradient(gradient: Any) -> list[str]:
    if isinstance(gradient, str):
        return [f"Gradient: not checked, as {gradient}"]
    verdict = "agrees with" if gradient.agrees else "DIFFERS from"
    lines = [
        f"Gradient: it {verdict} central differences{' just beside the point' * gradient.beside}. "
        f"The relative error is {gradient.error:.1e}, and theirs about {gradient.uncertainty:.1e}"
    ]
    if not gradient.agrees:
        worst = sorted(gradient.slopes.items(), key=lambda item: -abs(item[1][0] - item[1][1]))[:3]
        lines += [f"  {name}: {exact:.6g} against {difference:.6g}" for name, (exact, difference) in worst]
        lines.append("  The model may jump at a time that it does not state, or --rtol may be too loose.")
    return lines


def _costs(found: Any) -> list[list[str]]:
    tables = [[f"Value at {found.point}: {found.value:.10g}"]] if found.without_effect is not None else []
    for kind, shares in (("observable", found.by_observable), ("condition", found.by_condition)):
        if any(share.name for share in shares):
            width = max(len(kind), *(len(share.name) for share in shares[:_LISTED]))
            lines = [f"{kind:{width}}  measurements  {'cost':>12}  {'for each':>12}"]
            lines += [
                f"{name:{width}}  {count:12}  {cost:12.6g}  {cost / count:12.6g}"
                for name, count, cost in shares[:_LISTED]
            ]
            tables.append(
                lines + [f"and {len(shares) - _LISTED} more; --json has them all"] * (len(shares) > _LISTED)
            )
    return tables
