"""One evaluation of a `Host`, as a worker makes it in the evaluation's folder."""

import json
import math
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxfit.core.errors import Failure
from jaxfit.runtime.host import descendants
from jaxfit.runtime.host.placeholders import Text
from jaxfit.runtime.host.worker_process import Constrained, Failed, how_it_ended, show_traceback

SEED = "seed"
_SEEDS = 2**31 - 2
_GOLDEN_STEP = 1327217885  # `_SEEDS` over the golden ratio, whose multiples are spread evenly
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_STDOUT, _STDERR = 1, 2  # in a worker, these are files that hold the output of this evaluation
_TAIL = 2**16  # bytes


def seed_of(draw: int) -> int:
    """Return the seed of a draw of random numbers. Draws near each other never share one.

    It lies between 1 and 2**31 - 2, as many programs take 32 bits, and read 0 as "use the clock".
    """
    high, low = divmod(draw, _SEEDS)
    return 1 + (low + high * _GOLDEN_STEP) % _SEEDS


class Inputs(NamedTuple):
    """The files that an evaluation finds in its folder."""

    copies: Mapping[str, str]  # the name there, and the path of the original
    templates: Mapping[str, Text]
    parameter_file: str | None

    @property
    def names(self) -> list[str]:
        return [*self.copies, *self.templates, *filter(None, [self.parameter_file])]

    def write(self, values: Mapping[str, float]) -> None:
        """Put the files into the working directory, with these values filled in."""
        for name in self.names:
            os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
        for name, original in self.copies.items():
            copy = shutil.copytree if os.path.isdir(original) else shutil.copy
            copy(original, name)
        texts = {name: template.filled(values) for name, template in self.templates.items()}
        if file := self.parameter_file:
            lines = "".join(f"{key}\t{value!r}\n" for key, value in values.items())
            texts[file] = f"{json.dumps(values, indent=1)}\n" if file.lower().endswith(".json") else lines
        for name, text in texts.items():
            Path(name).write_bytes(text.encode(errors="surrogateescape"))
            if text.startswith("#!"):
                os.chmod(name, 0o755)


@dataclass(frozen=True)
class Command:
    """An external program as a function from the values to its result. It raises `Failed`."""

    words: Sequence[Text]
    read: Callable[[Path], Any] | None  # without it, the result is the last line of standard output
    advice: str  # a hint that is added to the cause of a failure

    def __call__(self, values: Mapping[str, float]) -> Any:
        words = [word.filled(values) for word in self.words]
        name = os.path.basename(words[0])
        try:
            status = subprocess.call(words)
        except OSError as error:
            raise Failed(Failure.CRASHED, f"{name} could not be started ({error.strerror})") from None
        descendants.end_children()
        if status:
            line = _last_line(_STDERR) or _last_line(_STDOUT)
            context = f", after the line {line[:200]!r}" if line else ""
            raise Failed(Failure.CRASHED, f"{name} {how_it_ended(status)}{context}{self.advice}")
        if self.read is not None:
            return self._from_files(self.read)
        if not _NUMBER.fullmatch(line := _last_line(_STDOUT)):
            cause = f"ended with the line {line[:80]!r}, which is no number" if line else "printed nothing"
            raise Failed(Failure.NO_NUMBER, f"{name} {cause}{self.advice}")
        return float(line.lower().replace("d", "e"))  # Fortran writes 1.5D+02

    def _from_files(self, read: Callable[[Path], Any]) -> Any:
        if not os.path.lexists("stdout.txt"):
            Path("stdout.txt").write_bytes(os.pread(_STDOUT, os.fstat(_STDOUT).st_size, 0))
        try:
            return read(Path.cwd())
        except Exception as error:
            show_traceback()
            cause = f"read raised {type(error).__name__}: {str(error)[:300]}{self.advice}"
            raise Failed(Failure.NO_NUMBER, cause) from None


def _last_line(output: int) -> str:
    tail = os.pread(output, _TAIL, max(os.fstat(output).st_size - _TAIL, 0))
    return b"".join(tail.strip().splitlines()[-1:]).strip().decode(errors="replace")


@dataclass(frozen=True)
class Call:
    """The function that a `Host`'s workers call, with a vector of all parameters and a draw of noise."""

    objective: Callable[..., Any]
    subject_to: Callable[..., Any] | None
    is_integer: Mapping[str, bool]  # of each parameter, in order
    inputs: Inputs
    is_noisy: bool
    takes_seed: bool  # whether the objective is a function with an argument `seed`
    takes_vector: bool  # whether the functions take a vector, as in `minimize`, and not a dictionary

    @property
    def command_words(self) -> Sequence[Text]:
        """The words of the command. There are none if the objective is a function."""
        return self.objective.words if isinstance(self.objective, Command) else ()

    def named(self, theta: Sequence[float], draw: int | None = None) -> dict[str, float]:
        """Return the values by name. Given a draw, those of a noisy objective include its seed."""
        values = {
            name: int(value) if is_integer and value % 1 == 0 else float(value)
            for (name, is_integer), value in zip(self.is_integer.items(), theta, strict=True)
        }
        if self.is_noisy and draw is not None:
            values.setdefault(SEED, seed_of(draw))
        return values

    def described(self, theta: Sequence[float], draw: int) -> str:
        return json.dumps(self.named(theta, draw), indent=1)

    def __call__(self, theta: Sequence[float], draw: int) -> Any:
        if self.inputs.names:
            self.inputs.write(self.named(theta, draw))
        if isinstance(self.objective, Command):
            value = self.objective(self.named(theta, draw))
        else:
            value = self.objective(self._point(theta), **({SEED: seed_of(draw)} if self.takes_seed else {}))
        if self.subject_to is None:
            return value
        return Constrained(value, _violation(self.subject_to(self._point(theta))))

    def _point(self, theta: Sequence[float]) -> Any:
        """Return the argument of a user's function. Each function gets a new one, as it may change it."""
        if not self.takes_vector:
            return self.named(theta)
        import numpy as np  # a command's worker does without

        return np.array(theta)


def _violation(constraints: Any) -> float:
    """Return the sum of squares of the constraints above 0. As in compiled code, a tiny one still counts."""
    import numpy as np

    broken = np.maximum(np.asarray(constraints, float), 0)
    total = float(np.sum(broken**2))
    return max(total, 1e-300) if broken.any() and not math.isnan(total) else total
