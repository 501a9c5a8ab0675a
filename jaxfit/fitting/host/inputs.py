"""Checks the functions, the command and the files that a user gives a `Host`, for its workers."""

import inspect
import os
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from pathlib import Path, PurePath
from typing import Any

from jaxfit.core.errors import InputError, as_count
from jaxfit.core.parameters import Parameter
from jaxfit.core.topics import Caveat, Topic
from jaxfit.runtime.host.calls import Command, Inputs
from jaxfit.runtime.host.placeholders import Text, parse

Find = Callable[[str], str]  # from a path as the user gave it to the absolute one
_SCRIPTS = tuple(".py .sh .bash .r .jl .m .pl .rb .js .jar .lua .tcl .awk .wls".split())
_MAX_WORKERS = 1024
_SHELL_WORDS = {"|", "<", ">", ">>", "2>", "2>&1", "&&"}


def inputs_of(
    files: Any, templates: Any, parameter_file: Any, examples: Mapping[str, float], find: Find
) -> Inputs:
    """Return what each evaluation's folder gets, from the arguments of `Host` with these names.

    Args:
        examples: A value of the right type for each name that a placeholder may have.
    """
    copies = {name: find(path) for name, path in _by_name(files, "files").items()}
    for path in copies.values():
        if not os.access(path, os.R_OK):
            cause = "cannot be read" if os.path.exists(path) else "does not exist"
            raise InputError(f"files: {path} {cause}")
    texts = {
        name: parse(source if "\n" in source else _text_of(find(source)), examples, f"the template {name}")
        for name, source in _by_name(templates, "templates").items()
    }
    if parameter_file is not None:
        parameter_file = _local_name(parameter_file, "parameter_file")
    inputs = Inputs(copies, texts, parameter_file)
    _require_distinct(inputs.names)
    return inputs


def as_path(path: Any, what: str) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise InputError(f"{what} must be a path, not {path!r}")
    return os.fsdecode(path)


def as_workers(workers: Any) -> int:
    if (count := as_count(workers, "workers")) > _MAX_WORKERS:
        raise InputError(f"workers must be at most {_MAX_WORKERS}, not {count}")
    return count


def require_function(function: Any, what: str, signature: str, count: int = 1, **named: Any) -> None:
    """Raise unless it takes `count` arguments and the `named` ones. `signature` puts those into words."""
    if not callable(function):
        raise InputError(f"{what} must be a function of {signature}, not {function!r}")
    try:
        inspect.signature(function, follow_wrapped=False).bind(*[None] * count, **named)
    except TypeError as error:
        raise InputError(f"{what} must be a function of {signature}: {error}") from None
    except ValueError:  # a built-in function may have no signature
        pass


def _by_name(files: Any, what: str) -> dict[str, str]:
    """Return the user's mapping, list or single path as paths by their names in the evaluation's folder.

    A listed file keeps its path if that is relative and leads downwards, and otherwise only its last part.
    """
    if files is None:
        return {}
    if isinstance(files, Mapping):
        return {_local_name(name, what): as_path(path, f"each of {what}") for name, path in files.items()}
    listed = files if isinstance(files, list | tuple) else [files]
    paths = [as_path(path, f"each of {what}") for path in listed]
    if any("\n" in path for path in paths):
        raise InputError(f"{what}: a text needs the name of its file, as in {{'input.txt': text}}")
    names = [_local_name(path if _leads_down(path) else PurePath(path).name, what) for path in paths]
    _require_distinct(names)
    return dict(zip(names, paths, strict=True))


def _leads_down(path: str) -> bool:
    return not os.path.isabs(path) and ".." not in PurePath(path).parts and bool(PurePath(path).parts)


def _local_name(name: Any, what: str) -> str:
    if not _leads_down(path := as_path(name or ".", what)):
        raise InputError(f"{what}: {path!r} must name a file within the evaluation's folder")
    return os.path.normpath(path)


def _require_distinct(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"two files would have the name {name!r} in the evaluation's folder")


def _text_of(path: str) -> str:
    try:
        return Path(path).read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise InputError(f"templates: {path} cannot be read ({error.strerror})") from None


def command_of(command: Any, read: Any, inputs: Inputs, examples: Mapping[str, float], find: Find) -> Command:
    """Return the user's list of words as a command that works in the evaluation's folder.

    The program and any script get their absolute paths. A word that names another file of the user's stays
    as it is: the program may write to that file, and the user's own must not be overwritten.
    """
    if isinstance(command, str | bytes | os.PathLike):
        raise InputError(
            f"a command is a list of words, as in ['./simulate', '--rate', '{{k}}'], not {command!r}. "
            "No shell reads it; put pipes and redirections into a script"
        )
    if not isinstance(command, Sequence) or not command:
        raise InputError(f"a Host takes a function, or a command as a list of words, not {command!r}")
    plain = [_word(word) for word in command]
    words = [Text((_program(plain[0], inputs, find),))]
    absent = []  # files that the command names, but will not find in its folder
    for original, word in zip(command[1:], plain[1:], strict=True):
        is_file = not _is_input(word, inputs) and os.path.isfile(find(word))
        if is_file and is_script(find(word)):
            words.append(Text((find(word),)))
        elif isinstance(original, os.PathLike) or (is_file and os.path.isabs(word)):  # its braces are literal
            words.append(Text((word,)))
        else:
            words.append(parse(word, examples, "the command"))
        if is_file and not os.path.isabs(words[-1].filled(examples)):
            absent.append(word)
    advice = f" (if it reads {', '.join(absent)}, list that in files=)" if absent else ""
    if shell_words := [word for word in plain if word in _SHELL_WORDS]:
        advice += f" (no shell reads the command, so {shell_words[0]} is an argument like any other)"
    return Command(words, read, advice)


def _word(word: Any) -> str:
    if isinstance(word, Real) and not isinstance(word, bool):
        return str(word)
    if not isinstance(word, str | os.PathLike) or "\0" in os.fsdecode(word):
        raise InputError(f"each word of a command must be text, not {word!r}")
    return os.fsdecode(word)


def _is_input(path: str, inputs: Inputs) -> bool:
    return any(PurePath(path).is_relative_to(name) for name in inputs.names)


def is_script(path: str) -> bool:
    """Return whether the file has the extension of a scripting language, or begins with `#!`."""
    if path.lower().endswith(_SCRIPTS):
        return True
    try:
        with open(path, "rb") as file:
            return file.read(2) == b"#!"
    except OSError:
        return False


def _program(word: str, inputs: Inputs, find: Find) -> str:
    """Return the program's path: among the inputs, on the PATH, or else as a file of the user's."""
    if _is_input(word, inputs):
        return os.path.join(".", word)
    if os.sep not in word and (on_path := shutil.which(word)):
        return os.path.abspath(on_path)
    if not os.path.isfile(path := find(word)):
        advice = "; give each word as an element of its own" if " " in word else ""
        raise InputError(f"there is no program {word!r}{advice}")
    if not os.access(path, os.X_OK):
        raise InputError(f"{word} is not executable; use chmod +x, or put its interpreter before it")
    return path


def require_placeholders(parameters: Mapping[str, Parameter], placeholders: Collection[str]) -> None:
    """Refuse a command that gets no value at all, and warn of one that misses some free parameters."""
    free = [name for name, parameter in parameters.items() if not parameter.fixed]
    unused = [name for name in free if name not in placeholders]
    if unused and not placeholders:
        raise InputError(
            f"no value reaches the command. Write {{{unused[0]}}} in one of its words or in templates=, or "
            "give parameter_file="
        )
    if unused:
        text = f"the command has no placeholder for {', '.join(unused)}"
        warnings.warn(Caveat(Topic.NO_PLACEHOLDER, text), stacklevel=3)
