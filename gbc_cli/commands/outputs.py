"""The outputs of a command, checked against every other path in its config."""

from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from gbc_cli.config.fields import Section
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.io.projections.series import find_files


def prepare_output(
    config: Config,
    path: Path,
    command: str | None = None,
    overwrite: bool = False,
    keys: Collection[str] = (),
) -> OutputFile:
    """Check that an output can be written. Of the config's paths it may be only those of `keys`.

    With no `command` it is a file that is named after another, and that every run replaces.
    """
    inputs = {other: key for key, other in _list_paths(config) if key not in keys}
    output = OutputFile(path, command, overwrite, inputs)
    if path.exists() and output.find_foreign():  # only then is it worth opening the inputs
        files = {file: key for other, key in inputs.items() for file in _list_parts(other, config)}
        output = replace(output, inputs=files | inputs)
    output.check()
    return output


def _list_paths(section: Section, prefix: str = "") -> Iterator[tuple[str, Path]]:
    for name, value in section:
        if isinstance(value, Path):
            yield prefix + name, value
        elif isinstance(value, Section):
            yield from _list_paths(value, f"{prefix}{name}.")


def _list_parts(path: Path, config: Config) -> list[Path]:
    """The files that an input is read from: a series, linked files, or flats that it names."""
    settings = config.projections if path == config.projections.path else None
    with suppress(InputError):
        dataset = open_raw_dataset(path, settings)
        with closing(dataset.frames):
            return list(dataset.files)
    with suppress(InputError):
        return [*path.rglob("*")] if path.is_dir() else find_files(path)
    return []
