"""`report`."""

import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

from jaxfit.analysis.concerns import Concern
from jaxfit.analysis.findings import Findings
from jaxfit.analysis.fitted import Fitted
from jaxfit.api.opening import opened
from jaxfit.core.errors import InputError
from jaxfit.fitting.storing import versions
from jaxfit.reporting import content
from jaxfit.reporting.gathering import findings_for_page
from jaxfit.runtime.driver.driver import RunDriver
from jaxfit.runtime.mpi.world import current_world
from jaxfit.runtime.store.archive import replacing
from jaxfit.runtime.store.outputs import REPORT, require_replaceable

_FILE = "report.html"


def report(run: Any, *analyses: Findings, file: str | os.PathLike[str] | None = None) -> Path:
    """Write one HTML page about a fit, which works offline, and return its path.

    Args:
        analyses: Outcomes of `profile`, `sample`, `bootstrap` and `fisher`, beside those in the run's folder.
        file: By default `report.html`, in that folder or else in the working directory.
    """
    for own in analyses:
        if not isinstance(own, Findings):
            raise InputError(
                f"report takes the outcomes of analyses after the fit, not {type(own).__name__}; a path "
                "is file="
            )
    fitted = opened(run)
    path = Path(fitted.folder or "", _FILE) if file is None else Path(file)
    given = [run, *analyses] if isinstance(run, Findings) else analyses
    current_world().broadcast(lambda: require_replaceable(path, REPORT))
    # Only a link that the user has named is followed.
    target = path if file is None else Path(os.path.realpath(path))
    driver = RunDriver(saves=True, progress=False)
    with driver.running():
        current_world().broadcast(lambda: _write(target, _page(fitted, given, lambda: driver.is_interrupted)))
    driver.finish(path)
    if driver.is_interrupted:
        raise KeyboardInterrupt
    return path


def _write(path: Path, page: str) -> None:
    try:
        with replacing(path) as file:
            file.write(page.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"{path}: it cannot be written ({error.strerror})") from None


def _page(fitted: Fitted, analyses: Any, stops: Callable[[], bool]) -> str:
    """If it `stops`, the page has what is ready, and says so."""
    import jinja2

    from jaxfit.reporting import figures

    found, optima, lacks = findings_for_page(fitted, analyses, stops)
    worries, sections = content.worries(fitted, found, optima), figures.sections(fitted, found, stops)
    if stops():
        text = "It was stopped, so checks and figures are missing. Make it again."
        worries.insert(0, Concern("This report is incomplete", text))
    template = resources.files("jaxfit.reporting").joinpath("template.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    return environment.from_string(template).render(
        title=Path(fitted.folder).name if fitted.folder else "",
        result=fitted.result,
        note=fitted.problem.note if fitted.problem else "",
        answer=content.answer(fitted),
        optima=content.side_by_side(optima) if optima and optima.are_several else None,
        worries=worries,
        lacks=lacks,
        parameters=content.parameters(fitted, found),
        about_errors=content.about_errors(found),
        long=content.LONG,
        fixed={name: content.number(own.lower, 6) for name, own in fitted.parameters.items() if own.fixed},
        conditions=content.conditions(fitted),
        sections=sections,
        summaries=["\n".join(own.summary_lines()) for own in (fitted.result, *found.values())],
        version=versions().get("jaxfit", ""),
    )
