"""Gives registers to the values of a block, by Belady's rule: the value that is needed last gives way."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

_KEEP_WITHIN = 24  # a value from memory is worth a register if one of the next so many operations needs it
_FOR_LOADS = 2  # the registers that a loop leaves free for what it reads


class Value:
    """What fills one vector register.

    Attributes:
        home: The operand that reads it from memory, if it lies there.
        is_invariant: Whether it lies there throughout a loop.
        register: The register that holds it now, or "".
        uses: For each operation that has yet to read it, the distance to the block's end. The next is last.
    """

    __slots__ = ("home", "is_invariant", "register", "uses")

    def __init__(self, home: str = "", is_invariant: bool = False) -> None:
        self.home, self.is_invariant, self.register = home, is_invariant, ""
        self.uses: list[int] = []


class Template(NamedTuple):
    """The text of an instruction.

    Attributes:
        text: It has `{0}` for the result, and `{1}` and so on for the sources. For a fused multiply-add, it
            is only the start of the mnemonic, and the sources are the addend and the two factors.
        reads_memory: Whether the last source may be in memory.
        swapped: The text that gives the same result if the two sources change places, if there is one.
        is_fused: Whether it is a fused multiply-add, whose result replaces one of the sources.
    """

    text: str
    reads_memory: bool = True
    swapped: str = ""
    is_fused: bool = False


class PlainStore(NamedTuple):
    """Stores a whole register, after which its value can be read from there."""

    address: str
    overwritten: Value | None  # what the block knows to have lain there


# An instruction, its result and its sources. A store has no result.
Operation = tuple[Template | PlainStore, Value | None, tuple[Value, ...]]


class Allocator:
    """Prints the operations of one block.

    Args:
        registers: The names of the vector registers.
        spill_address: Returns the operand for the place in the stack frame that has this number.

    Attributes:
        lines: The instructions.
        spills: The number of places in the stack frame that they use.
    """

    def __init__(self, registers: Sequence[str], spill_address: Callable[[int], str]) -> None:
        self.lines: list[str] = []
        self.spills = 0
        self._free, self._spill_address = list(reversed(registers)), spill_address
        self._held: dict[str, Value] = {}  # by register, without those that a loop keeps throughout

    def print_all(self, operations: list[Operation], loop_label: str = "") -> None:
        """Print the operations whose results are needed. With a label, they are the body of a loop."""
        needed: list[Operation] = []
        for operation in reversed(operations):
            if operation[1] is None or operation[1].uses:
                needed.append(operation)
                for source in operation[2]:
                    source.uses.append(len(needed))
        if loop_label:
            self._load_invariants(needed)
            self.lines += [".p2align 4", f"{loop_label}:"]
        for template, result, sources in reversed(needed):
            if isinstance(template, PlainStore):
                self._store(sources[0], *template)
            elif result and template.is_fused:
                self._print_fused(template.text, result, sources)
            else:
                self._print(template, result, sources)

    def _load_invariants(self, backwards: list[Operation]) -> None:
        """Fill the registers that a loop can spare with the invariants that it reads most."""
        alive, most_alive, invariants = set[Value | None](), 0, dict[Value, None]()
        for _, result, sources in backwards:
            alive.discard(result)
            alive.update(source for source in sources if not source.home)
            invariants.update((source, None) for source in sources if source.is_invariant)
            most_alive = max(most_alive, len(alive))
        spare = max(len(self._free) - max(most_alive, 2) - _FOR_LOADS, 0)
        for value in sorted(invariants, key=lambda value: -len(value.uses))[:spare]:
            value.register = self._free.pop()
            value.uses.insert(0, 0)  # the next iteration needs it too
            self.lines.append(f"vmovupd {value.home},{value.register}")

    def _store(self, value: Value, address: str, overwritten: Value | None) -> None:
        register = value.register or self._load(value)
        if overwritten and overwritten.uses and overwritten.home == address:
            if not overwritten.register:
                self._load(overwritten)
            overwritten.home = ""
        self.lines.append(f"vmovupd {register},{address}")
        value.home = value.home or address
        self._release((value,))

    def _print(self, template: Template, result: Value | None, sources: tuple[Value, ...]) -> None:
        text = template.text
        if (
            template.swapped
            and not sources[0].register
            and (sources[1].register or _is_needed_soon(sources[1]))
        ):
            text, sources = template.swapped, sources[::-1]
        operands = [source.register or self._load(source) for source in sources[:-1]]
        if sources:
            last = sources[-1]
            stays_in_memory = template.reads_memory and not last.register and not _is_needed_soon(last)
            operands.append(last.home if stays_in_memory else last.register or self._load(last))
        self._release(sources)
        target = result and self._hold(result, self._vacant())
        self.lines.append(text.format(target, *operands))

    def _print_fused(self, mnemonic: str, result: Value, sources: tuple[Value, ...]) -> None:
        for source in sources:
            if not source.register and _is_needed_soon(source):
                self._load(source)
        # The result replaces a source that is needed no more, or else a copy of one.
        costs = [(0 if len(source.uses) == 1 else 2) if source.register else 1 for source in sources]
        replaced = costs.index(min(costs))
        first, (second, third) = sources[replaced], sources[:replaced] + sources[replaced + 1 :]
        order = "132" if replaced else "231"
        if not second.register:  # only the third may be in memory
            second, third, order = third, second, "213" if replaced else "231"
        operand = second.register or self._load(second)
        if costs[replaced]:
            target = self._vacant()
            self.lines.append(f"vmovupd {first.register or first.home},{target}")
        else:
            target, first.register = first.register, ""
        self.lines.append(f"{mnemonic}{order}pd {third.register or third.home},{operand},{target}")
        self._release(sources)
        self._hold(result, target)

    def _load(self, value: Value) -> str:
        register = self._hold(value, self._vacant())
        self.lines.append(f"vmovupd {value.home},{register}")
        return register

    def _hold(self, value: Value, register: str) -> str:
        value.register = register
        self._held[register] = value
        return register

    def _vacant(self) -> str:
        """Return a register that holds nothing. The sources of the current operation keep theirs."""
        if self._free:
            return self._free.pop()
        value = min(self._held.values(), key=lambda value: value.uses[-1])
        register, value.register = value.register, ""
        del self._held[register]
        if not value.home:
            value.home = self._spill_address(self.spills)
            self.spills += 1
            self.lines.append(f"vmovupd {register},{value.home}")
        return register

    def _release(self, sources: tuple[Value, ...]) -> None:
        """Count the current operation's uses as made, and free the registers of values that have no more."""
        for source in sources:
            source.uses.pop()
            if not source.uses and source.register:
                del self._held[source.register]
                self._free.append(source.register)
                source.register = ""


def _is_needed_soon(value: Value) -> bool:
    """Say whether the use after the current one is near."""
    uses = value.uses
    return len(uses) > 1 and uses[-1] - uses[-2] <= _KEEP_WITHIN
