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
    output = guard_inputs(OutputFile(path, command, overwrite), config, keys)
    output.check()
    return output


def guard_inputs(output: OutputFile, config: Config, keys: Collection[str]) -> OutputFile:
    """Give an output, as its inputs, the paths of all the config's keys but its own `keys`."""
    inputs = {path: key for key, path in _list_paths(config) if key not in keys}
    # Opening the inputs takes time, so it is done only for a file that could be a part of one.
    # PNG frames may have been saved by Matplotlib, and so bear the mark of our figures.
    is_named_png = output.command and output.path.suffix.lower() == ".png" and output.path.exists()
    if is_named_png or output.find_foreign():
        parts = {file: key for path, key in inputs.items() for file in _list_parts(path, config)}
        inputs = parts | inputs
    return replace(output, inputs=inputs)


def _list_paths(value: object, key: str = "") -> Iterator[tuple[str, Path]]:
    """Every path in a config, or in a part of one, with its dotted key."""
    if isinstance(value, Path):
        yield key, value
    elif isinstance(value, tuple):
        for item in value:
            yield from _list_paths(item, key)
    elif isinstance(value, Section):
        for name, inner in value:
            yield from _list_paths(inner, f"{key}.{name}" if key else name)


def _list_parts(path: Path, config: Config) -> list[Path]:
    """The files that an input is read from: a series, linked files, or flats that it names."""
    settings = (
        config.projections if path in (config.projections.path, *config.projections.parts) else None
    )
    with suppress(InputError):
        dataset = open_raw_dataset(path, settings)
        with closing(dataset.frames):
            return [*dataset.files, *dataset.beside.values()]
    with suppress(InputError):
        return [*path.rglob("*")] if path.is_dir() else find_files(path)
    return []
