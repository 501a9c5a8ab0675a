"""Reads the text of a network file or a circuit file, whatever its encoding."""

import jaxfit

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_text(path: str, kind: str, max_megabytes: int) -> str:
    """Return the text of a file. `kind` says in errors what it is for.

    A byte that cannot be decoded is replaced. In a remark that does no harm, and among the numbers the
    file's parser refuses it.
    """
    import chardet  # slow to import

    max_bytes = max_megabytes * 2**20
    try:
        with open(path, "rb") as file:
            raw = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise jaxfit.InputError(f"{path}: cannot read the file: {cause}.") from None
    if len(raw) > max_bytes:
        raise jaxfit.InputError(f"{path}: a {kind} file may have at most {max_megabytes} MB.")
    raw = raw.removesuffix(b"\x1a")  # DOS programs end a file with Ctrl-Z
    encoding = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise jaxfit.InputError(
            f"{path}: this is not a text file, but a binary one. Save it as plain text (UTF-8)."
        )
    return raw.decode(encoding, errors="replace")
