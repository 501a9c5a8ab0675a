"""Turns a file into SBML that libsbml can safely be given: it recurses, and a crash ends the process."""

import re
from pathlib import Path
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from jaxfit.core.errors import InputError
from jaxfit.formats.sbml.antimony_text import from_antimony
from jaxfit.tables.decode import as_text

MAX_BYTES, _MAX_DEPTH, _MAX_OPERANDS = 100 * 2**20, 500, 5000

_HEADER = '<?xml version="1.0" encoding="UTF-8"?>'
_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_PACKAGES_OF_LEVEL_2 = {
    "http://projects.eml.org/bcb/sbml/level2": "layout",
    "http://projects.eml.org/bcb/sbml/render/level2": "render",
}
_READ_PACKAGES = ("", "l3v2extendedmath")  # the core, and the further functions of Level 3 Version 2
# None of these changes a number. Without submodels, nothing is joined to the ports of a model.
_COMMENTS = ("notes", "annotation", "annotation-xml", "message")
_HARMLESS_PACKAGES = ("layout", "render", "groups")
_PORTS = ("comp", "listOfPorts")
_HARMLESS_ATTRIBUTES = ("required", "strict", "charge", "chemicalFormula")


def _package_of(space: str) -> str:
    """Return the SBML package of an XML namespace, or "" if it is none."""
    match = _PACKAGE.fullmatch(space)
    return match[1] if match else _PACKAGES_OF_LEVEL_2.get(space, "")


def sbml_text(path: Path) -> tuple[str, str]:
    """Return the whole SBML of a model's file, and a checked copy with only what can change a number."""
    if path.suffix.lower() == ".bngl":
        raise InputError(
            f"{path}: BNGL is not read directly. End the file with the two actions "
            "`generate_network({overwrite=>1})` and `writeSBML()`, run BioNetGen with "
            f"`bionetgen run -i {path.name} -o .` (or `BNG2.pl {path.name}`), "
            f"and give jaxfit the file that it writes, {path.stem}_sbml.xml"
        )
    text = _decoded(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    if not text.lstrip().startswith("<"):
        if path.suffix.lower() in (".xml", ".sbml"):
            raise InputError(
                f"{path}: the file is not XML. Antimony text belongs in a file that ends in .ant"
            )
        text = from_antimony(text, path)
    # The text has been decoded, so whatever encoding it declares no longer holds. The lines stay in place.
    declared = _DECLARATION.match(text)
    body = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text
    return _HEADER + body, _CoreCopy(path).run(_HEADER + body)


def _decoded(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the model: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: a model file may have at most {MAX_BYTES // 2**20} MB")
    return as_text(raw, str(path))


def _split_name(name: str) -> tuple[str, str, str]:
    """Split expat's "namespace name prefix" into the namespace, the name, and the name with its prefix."""
    match name.split("\t"):
        case [space, local, prefix]:
            return space, local, f"{prefix}:{local}"
        case [space, local]:
            return space, local, local
    return "", name, name


class _CoreCopy:
    """Checks SBML, and copies it without its diagrams, notes and annotations.

    Those change no number, so no fault in them should matter. Every element stays on its line, so that
    libsbml's messages name the lines of the file.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.parser = path, expat.ParserCreate(namespace_separator="\t")
        self.parser.namespace_prefixes = True
        self.parts, self.line = [_HEADER], 1  # the copy so far, and the line that it has reached
        self.core_space = ""  # the namespace of the element <sbml>
        self.declarations: dict[str, str] = {}  # of the namespaces of the next element
        self.open_names: list[str] = []
        # For each open element, how deep libsbml's tree of its formula is. A sum of n terms is n deep.
        self.heights: list[int] = []
        self.skipped = 0  # how many of the open elements are left out

    def run(self, text: str) -> str:
        parser = self.parser
        parser.StartDoctypeDeclHandler, parser.StartNamespaceDeclHandler = self._doctype, self._declare
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = lambda characters: self._write(escape(characters))
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"{self.path}, line {error.lineno}: the XML is broken: {cause}") from None
        return "".join(self.parts)

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.parser.CurrentLineNumber}: {message}")

    def _write(self, text: str) -> None:
        if not self.skipped:
            self.parts.append(text)
            self.line += text.count("\n")

    def _doctype(self, *_: object) -> None:
        raise self._error("a DOCTYPE, with any entities in it, is not read. SBML needs none: remove it")

    def _declare(self, prefix: str | None, space: str | None) -> None:
        if _package_of(space or "") in _READ_PACKAGES:
            self.declarations[f"xmlns:{prefix}" if prefix else "xmlns"] = space or ""

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        space, name, prefixed_name = _split_name(tag)
        if not self.open_names:
            self.core_space = space
            if name != "sbml":
                raise self._error(f"this is not SBML: it begins with <{name}>, and not with <sbml>")
        self.open_names.append(name)
        self.heights.append(0)
        if len(self.open_names) > _MAX_DEPTH:
            raise self._error(f"elements may be nested at most {_MAX_DEPTH} deep")
        kept, self.declarations, package = self.declarations, {}, _package_of(space)
        if self.skipped or name in _COMMENTS or package in _HARMLESS_PACKAGES or (package, name) == _PORTS:
            self.skipped += 1
            return
        self._check_space(space, f"<{name}>")
        for key, value in attributes.items():
            key_space, attribute, prefixed_key = _split_name(key)
            if _package_of(key_space) and attribute not in _HARMLESS_ATTRIBUTES:
                self._check_space(key_space, f"the attribute {attribute}")
            if _package_of(key_space) in _READ_PACKAGES and "XMLSchema-instance" not in key_space:
                kept[prefixed_key] = value
        self._check_operands(len(re.findall("[-+*/^(,]", attributes.get("formula", ""))))  # of Level 1
        listed = "".join(f" {key}={quoteattr(value)}" for key, value in kept.items())
        self._write("\n" * (self.parser.CurrentLineNumber - self.line) + f"<{prefixed_name}{listed}>")

    def _end(self, tag: str) -> None:
        _, _, prefixed_name = _split_name(tag)
        self._write(f"</{prefixed_name}>")
        self.skipped = max(self.skipped - 1, 0)
        self.open_names.pop()
        height = self.heights.pop()
        if self.open_names and self.open_names[-1] in ("apply", "piecewise", "piece", "otherwise"):
            self.heights[-1] = max(self.heights[-1], height) + 1
            self._check_operands(self.heights[-1])

    def _check_operands(self, count: int) -> None:
        if count > _MAX_OPERANDS:
            raise self._error(f"a formula may chain at most {_MAX_OPERANDS} operands")

    def _check_space(self, space: str, what: str) -> None:
        package = _package_of(space)
        if package not in (*_HARMLESS_PACKAGES, *_READ_PACKAGES):
            hint = ". Flatten the model first, with libsbml or Antimony" if package == "comp" else ""
            raise self._error(f"the SBML package {package!r} is not supported ({what}){hint}")
        if not package and space not in (self.core_space, "http://www.w3.org/1998/Math/MathML"):
            raise self._error(f"{what} belongs to {space!r}, which is not supported")
