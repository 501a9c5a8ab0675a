"""Prints scheduled functions as functions of LLVM's, for the back ends that do not inline them."""

from abc import abstractmethod
from collections.abc import Sequence

from jaxfit.lanes.backends.instructions import InstructionPrinter
from jaxfit.lanes.ir.code import FunctionCall, ScheduledFunction, Segment


class FunctionPrinter(InstructionPrinter):
    """Prints each scheduled function once, however often it is called.

    Compilers are slow with long functions, so a long one is cut into pieces, which a wrapper calls in turn.
    """

    function_prologue: str  # the lines with which each piece begins

    def __init__(self) -> None:
        super().__init__()
        self._function_names: dict[ScheduledFunction, str] = {}

    @abstractmethod
    def _segment(self, segment: Segment) -> None:
        """Print a block, a loop or a call."""

    @abstractmethod
    def _is_full(self, piece: list[Segment], following: Segment) -> bool:
        """Say whether the `following` segment must begin a new piece."""

    def _define(self, function: ScheduledFunction, parameters: str) -> str:
        """Return the name of the function, and print it if this is its first call."""
        if function not in self._function_names:
            callers_lines, bodies, piece = self.lines, list[list[str]](), list[Segment]()
            for segment in function.segments:
                if not piece or self._is_full(piece, segment):
                    self.lines, piece = [], []
                    bodies.append(self.lines)
                piece.append(segment)
                self._segment(segment)
            self.lines = callers_lines
            names = [self.add_definition(parameters, body) for body in bodies]
            calls = [f"call void {name}({parameters})" for name in names]
            name = names[0] if len(names) == 1 else self.add_definition(parameters, calls)
            self._function_names[function] = name
        return self._function_names[function]

    def add_definition(self, parameters: str, body: list[str]) -> str:
        """Add a function with these lines, and return its name."""
        name = self.fresh_name("@part")
        header = f"define internal void {name}({parameters}) #0 {{"
        self.definitions += [header, self.function_prologue, *body, "ret void\n}"]
        return name


def length_of(segments: Sequence[Segment]) -> int:
    """Count the instructions that are printed for the segments."""
    return sum(1 if isinstance(segment, FunctionCall) else len(segment.instructions) for segment in segments)
