"""Reads the YAML file of a PEtab problem, which says which files make it up."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from jaxfit.core.errors import InputError, unknown
from jaxfit.tables.decode import read_text

_MAX_BYTES, _MAX_DEPTH, _MAX_ALIAS_DEPTH = 2**20, 30, 4
_TOP_KEYS = ("parameter_file", "parameter_files", "extensions", "problems")
# In the order of the fields of `ModelFiles`.
_REQUIRED_TABLES = ("measurement_files", "observable_files")
_TABLES = (*_REQUIRED_TABLES, "condition_files", "experiment_files", "mapping_files")


class ModelFiles(NamedTuple):
    """A model, and the tables that belong to it."""

    name: str
    model: Path
    measurements: list[Path]
    observables: list[Path]
    conditions: list[Path]
    experiments: list[Path]
    mappings: list[Path]


class ProblemFiles(NamedTuple):
    """The files of a problem. All its models share the parameter tables."""

    version: int
    parameters: list[Path]
    models: list[ModelFiles]


def read_files(path: Path) -> ProblemFiles:
    """Read either layout: PEtab 2 lists the files at the top, and PEtab 1 and drafts under `problems`."""
    content, where = _content(path), str(path)
    stated = content.get("format_version")
    version = str(stated).split(".")[0] if isinstance(stated, str | int | float) else ""
    if version not in ("1", "2"):
        raise InputError(f"{path}: format_version must be 1 or 2.0.0, as this is read as a PEtab problem")
    for name, extension in _mapping(content.get("extensions") or {}, f"{path}: extensions").items():
        if _mapping(extension, f"{path}: the extension {name!r}").get("required", True):
            raise InputError(f"{path}: the PEtab extension {name!r} is not supported")
    parameter_key = "parameter_files" if "parameter_files" in content else "parameter_file"
    parameters = _paths(content, parameter_key, path, required=True)
    if "problems" not in content and version == "2":
        _refuse_misspelt(content, (*_TOP_KEYS, *_TABLES, "model_files"), where)
        return ProblemFiles(2, parameters, _models(content, path, ""))
    _refuse_misspelt(content, _TOP_KEYS, where)
    if misplaced := [key for key in _TABLES if key in content]:
        raise InputError(f"{path}: `{misplaced[0]}` belongs under `problems`, beside the model")
    if not isinstance(problems := content.get("problems"), list) or not problems:
        raise InputError(f"{path}: `problems` must list the model's and the tables' files")
    models = []
    for number, problem in enumerate(problems, 1):
        keys = (*_TABLES, "sbml_files", "model_files")
        _refuse_misspelt(_mapping(problem, f"{path}: problems"), keys, where)
        models += _models(problem, path, f"problem{number}" if len(problems) > 1 else "")
    return ProblemFiles(int(version), parameters, models)


def _content(path: Path) -> Mapping[str, Any]:
    """Load the YAML, within limits on its size and its depth."""
    if path.is_file() and path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path}: a problem's YAML file may have at most {_MAX_BYTES // 2**20} MB")
    text = read_text(os.fspath(path))
    try:
        # Loading recurses, and aliases within aliases can make a short file stand for a huge one.
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH or (isinstance(event, yaml.AliasEvent) and depth > _MAX_ALIAS_DEPTH):
                raise InputError(f"{path}, line {event.start_mark.line + 1}: it is nested too deeply")
        return _mapping(yaml.load(text, _StrictLoader), str(path))
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:  # a ValueError is for an impossible date
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{line}: it is not valid YAML ({getattr(error, 'problem', error)})") from None


class _StrictLoader(yaml.SafeLoader):
    def flatten_mapping(self, node: Any) -> None:
        """Refuse a key that is given twice. This replaces the expansion of `<<`, which has no size limit."""
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                problem = f"{key.value!r} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)


def _mapping(value: Any, where: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{where}: it must hold entries of the form `key: value`")
    return value


def _refuse_misspelt(content: Mapping[str, Any], keys: tuple[str, ...], where: str) -> None:
    """Refuse a key that resembles a known one. Others are passed over, as PEtab 1 allows any."""
    for key in content:
        if key not in keys and difflib.get_close_matches(str(key).lower(), keys, cutoff=0.85):
            raise unknown("key", key, keys, where)


def _paths(content: Mapping[str, Any], key: str, path: Path, required: bool = False) -> list[Path]:
    """Return the files that a key names, relative to the YAML file at `path`."""
    names = content.get(key) or []
    names = names if isinstance(names, list) else [names]
    if (required and not names) or not all(isinstance(name, str) and "\0" not in name for name in names):
        raise InputError(f"{path}: `{key}` must name files")
    for name in names:
        if "://" in name:
            raise InputError(f"{path}: {name!r} is an address, and nothing is fetched. Download the file.")
    return [path.parent / name.replace("\\", "/") for name in names]


def _models(content: Mapping[str, Any], path: Path, label: str) -> list[ModelFiles]:
    """Return the models of one problem, each with all of its tables. Their names begin with `label`."""
    tables = [_paths(content, key, path, required=key in _REQUIRED_TABLES) for key in _TABLES]
    if "model_files" not in content:
        model, *others = _paths(content, "sbml_files", path, required=True)
        if others:
            raise InputError(f"{path}: list each of several models, with its own tables, under `problems`")
        return [ModelFiles(label, model, *tables)]
    models = []
    for name, entry in _mapping(content["model_files"], f"{path}: model_files").items():
        language = _mapping(entry, f"{path}: the model {name!r}").get("language", "sbml")
        [model, *_] = _paths(entry, "location", path, required=True)
        if not isinstance(language, str) or language.lower() not in ("sbml", "antimony", "bngl"):
            shown = language if isinstance(language, str) else type(language).__name__
            raise InputError(f"{path}: the model {name!r} is in the language {shown!r}. Export it as SBML.")
        models.append(ModelFiles(f"{label}{name}", model, *tables))
    if not models:
        raise InputError(f"{path}: `model_files` must name a model")
    return models
