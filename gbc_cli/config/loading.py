"""From a YAML file and its overrides to a checked config, and back."""

import copy
import os
import reprlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gbc_cli.config.editing import edit_config_text
from gbc_cli.config.fields import Section, expand_home
from gbc_cli.config.keys import all_keys, suggest_key
from gbc_cli.config.schema import Config
from gbc_cli.config.syntax import MOST_BYTES, Key, format_yaml, parse_scalar, parse_yaml
from gbc_cli.errors import InputError
from gbc_cli.text.files import read_text

ConfigLike = Config | Mapping[str, Any] | os.PathLike[str] | str

MOST_FAULTS_SHOWN = 8

# What to say in place of pydantic's words, by its type of error.
_EXPECTED = {
    "model_type": "expected keys and values",
    "path_type": "expected a path",
    "tuple_type": "expected a list in square brackets",
    "int_parsing": "expected a whole number",
    "int_from_float": "expected a whole number",
    "float_parsing": "expected a number",
    "bool_parsing": "expected true or false",
}


def load_config(path: Path | str, overrides: Sequence[str] = ()) -> Config:
    """Read a YAML config, and check it. A bad one raises `InputError`.

    Each override is `dotted.key=value`, as after `--set`. In the result, lengths are in
    millimetres, angles are in radians, and paths are absolute.

    >>> from pathlib import Path
    >>> _ = Path("scan.yaml").write_text("geometry: {source_to_axis: 1.75 cm}")
    >>> config = load_config("scan.yaml", ["volume.voxel_size=250 um"])
    >>> config.geometry.source_to_axis, config.volume.voxel_size
    (17.5, 0.25)
    """
    return _load(Path(path), overrides)[1]


def config_from_dict(mapping: Mapping[str, Any], folder: Path | str) -> Config:
    """Check a config that is already in memory. Its paths are relative to `folder`."""
    return _validate(dict(mapping), Path(folder), {})


def resolve_config(config: ConfigLike) -> Config:
    """Turn a `Config`, the path of a YAML file, or a dict of settings into a `Config`.

    The paths in a dict are relative to the working directory.
    """
    if isinstance(config, Config):
        return config
    if isinstance(config, Mapping):
        return config_from_dict(config, Path.cwd())
    if isinstance(config, str | os.PathLike):
        return load_config(Path(config))
    raise TypeError(f"expected a Config, a path or a dict, not {type(config).__name__}")


def dump_config(config: Config) -> str:
    """Write a config as YAML with every key and absolute paths, which loads back equal."""
    return format_yaml(config.model_dump(mode="json"))


def edit_config(
    source: Path, overrides: Sequence[str], changes: Mapping[str, object], folder: Path
) -> str:
    """Return a config's text, with `changes` (YAML values by dotted key) on top of the user's keys.

    Comments are kept, and paths are made to hold from `folder`, where the text is to be saved.
    A path among the changes is relative to the working directory.
    """
    settings, config = _load(source, overrides)
    settings = _map_paths(settings, config, lambda path: _rebase_path(path, source.parent, folder))
    for key, value in changes.items():
        if isinstance(value, Path):
            value = _rebase_path(Path(value.name), value.parent, folder).as_posix()
        _assign(settings, tuple(key.split(".")), value)
    _validate(settings, folder, {})
    return edit_config_text(read_text(source, MOST_BYTES), settings, str(source))


def _load(path: Path, overrides: Sequence[str]) -> tuple[dict[str, Any], Config]:
    """Read a config, and return both its settings as written and their checked form."""
    written, lines = parse_yaml(read_text(path, MOST_BYTES), str(path))
    if written is None and not overrides:
        raise InputError(f"{path} is empty; `gbc init` writes a config to start from")
    if not isinstance(written, dict | None):
        raise InputError(f"{path} is not a config: expected lines such as 'projections:'")
    assignments = [_parse_override(override) for override in overrides]
    origins = {key: f"{path}, line {line}" for key, line in lines.items()} | {(): str(path)}
    for key, _ in assignments:
        origins = {old: origin for old, origin in origins.items() if old[: len(key)] != key}
        origins = {key[:n]: "--set" for n in range(1, len(key) + 1)} | origins

    def combine() -> tuple[dict[str, Any], Config]:
        settings = copy.deepcopy(written or {})
        for key, value in assignments:
            _assign(settings, key, copy.deepcopy(value))
        return settings, _validate(settings, path.parent, origins)

    # Only a checked config tells which overrides are paths, and so start at the working directory.
    config = combine()[1]
    for index, (key, value) in enumerate(assignments):
        checked: Any = config
        for name in key:
            checked = getattr(checked, str(name), None)
        assignments[index] = key, _map_paths(value, checked, lambda p: expand_home(p).absolute())
    return combine()


def _parse_override(override: str) -> tuple[Key, Any]:
    dotted, equals, text = (part.strip() for part in override.partition("="))
    key = tuple(dotted.split("."))
    if not equals or not all(key):
        raise InputError(f"--set takes dotted.key=value, not {override!r}")
    # Anything else is taken as it is typed, so that *.tif and scan #2 need no second quoting.
    if text.startswith(("[", "{", "'", '"')):
        return key, parse_yaml(text, f"--set {dotted}")[0]
    return key, parse_scalar(text)


def _assign(settings: dict[Any, Any], key: Key, value: Any) -> None:
    """Set a nested key, and make the sections on the way to it."""
    for depth, name in enumerate(key[:-1], 1):
        section = _dotted(key[:depth])
        if settings.get(name) is None:
            settings[name] = {}
        elif not isinstance(settings[name], dict):
            if f"{section}.path" not in dict(all_keys()):
                raise InputError(f"cannot set {_dotted(key)}: give {section} as a whole")
            settings[name] = {"path": settings[name]}
        settings = settings[name]
    settings[key[-1]] = value


def _map_paths(written: Any, checked: Any, change: Callable[[Path], Path]) -> Any:
    """Apply `change` to each value of `written` that is a path in its `checked` form."""
    if isinstance(written, dict):
        return {k: _map_paths(v, getattr(checked, k, None), change) for k, v in written.items()}
    if isinstance(written, list) and isinstance(checked, list | tuple):
        return [_map_paths(*pair, change) for pair in zip(written, checked, strict=False)]
    if isinstance(checked, Section):  # a file given by its path alone
        checked = getattr(checked, "path", None)
    if isinstance(checked, Path) and written is not None:
        return change(Path(str(written))).as_posix()
    return written


def _rebase_path(path: Path, old_folder: Path, new_folder: Path) -> Path:
    """Rewrite a path that is relative to `old_folder` so that it starts at `new_folder`."""
    if expand_home(path).is_absolute():
        return path
    try:
        return Path(os.path.relpath(old_folder.resolve(), new_folder.resolve())) / path
    except ValueError:  # on another drive
        return old_folder.resolve() / path


def _validate(settings: dict[str, Any], folder: Path, origins: Mapping[Key, str]) -> Config:
    """Check settings against the schema. `origins` says where each key was given, for messages."""
    version, known = settings.get("version"), Config.model_fields["version"].default
    if isinstance(version, int | float) and version > known:
        raise InputError(
            f"the config is of version {version}, and this gbc reads version {known}; "
            "upgrade gbc-cli"
        )
    try:
        return Config.model_validate(settings, context={"folder": folder.absolute()})
    except ValidationError as error:
        found = error.errors()
        # A list with a bad item is also reported as too short, which would mislead.
        with_bad_items = {fault["loc"][:-1] for fault in found}
        found = [f for f in found if f["type"] != "too_short" or f["loc"] not in with_bad_items]
        faults = list(dict.fromkeys(_describe_fault(fault, origins) for fault in found))
        if len(faults) > MOST_FAULTS_SHOWN:
            faults[MOST_FAULTS_SHOWN:] = [f"and {len(faults) - MOST_FAULTS_SHOWN} more"]
        raise InputError("\n".join(faults)) from error


def _describe_fault(fault: ErrorDetails, origins: Mapping[Key, str]) -> str:
    """Word one of pydantic's errors for a user."""
    location, kind = fault["loc"], fault["type"]
    key = _dotted(location)
    if kind == "extra_forbidden":
        plain = _dotted(tuple(part for part in location if isinstance(part, str)))
        message = f"unknown key {key}; {suggest_key(plain)}"
    elif kind == "missing" and isinstance(location[-1], int):
        message = f"{_dotted(location[:-1])}: too few values in {reprlib.repr(fault['input'])}"
    elif kind == "missing":
        message = f"{key} is missing"
    elif kind == "value_error":
        message = f"{key or 'config'}: {fault['ctx']['error']}"
    elif kind == "too_long":
        message = f"{key}: expected at most {fault['ctx']['max_length']} values"
    else:
        expected = _EXPECTED.get(kind, fault["msg"].replace("Input should", "must"))
        message = f"{key}: {expected}, not {reprlib.repr(fault['input'])}"
    nearest = (origins.get(location[:n]) for n in range(len(location), -1, -1))
    origin = next(filter(None, nearest), None)
    return f"{origin}: {message}" if origin else message


def _dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)[1:]
