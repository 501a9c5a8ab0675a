"""`jaxfit doctor`."""

import click

from jaxfit.cli import output
from jaxfit.sources.problems import prepare_machine


@click.command()
@output.json_option
def doctor(as_json: bool) -> int:
    """Check the devices and MPI, and say how to mend what is wrong. Run it under mpirun too."""
    prepare_machine({})
    from jaxfit.analysis.diagnostics.doctor import examine

    findings = examine()
    if as_json:
        output.show_json({"checks": [finding._asdict() for finding in findings]})
    else:
        width = max(len(finding.subject) for finding in findings)
        for subject, status, found, advice in findings:
            output.show(
                f"{status:7} {subject:{width}}  {found}" + (f"\n{'':{width + 10}}{advice}" if advice else "")
            )
    return int(any(finding.status == "problem" for finding in findings))
