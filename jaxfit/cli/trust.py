"""`jaxfit trust`."""

import click

from jaxfit.cli import output
from jaxfit.sources.loader import RunLoader, read_manifest


@click.command()
@click.argument("folder", metavar="DIR")
@click.argument("file", metavar="FILE.py")
def trust(folder: str, file: str) -> int:
    """Let a run from elsewhere execute its Python file.

    jaxfit runs no code that you have not named yourself. This names FILE.py, which builds the problem of the
    run in DIR, and the files that it reads and imports. It holds as long as none of them changes.
    """
    names = RunLoader(folder, read_manifest(folder), {}, "It needs no trust").trust(file)
    output.show(f"{folder} may now use {', '.join(names)}")
    return 0
