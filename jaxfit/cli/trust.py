"""`jaxfit trust`."""

import click

from jaxfit.cli import output
from jaxfit.sources.loader import Loader


@click.command()
@click.argument("folder", metavar="DIR")
@click.argument("file", metavar="FILE.py")
def trust(folder: str, file: str) -> int:
    """Let the run in DIR, which was made by someone else or elsewhere, run its Python file.

    That holds for the file and for what it reads and imports, as long as none of them changes.
    """
    from jaxfit.runtime.store.folder import Folder

    names = Loader.of_run(folder, Folder(folder).read().manifest, {}, "It needs no trust").trust(file)
    output.show(f"{folder} may now use {', '.join(names)}")
    return 0
