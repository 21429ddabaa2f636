"""`gbc init`: a config to start from."""

from pathlib import Path

from gbc_cli.config.template import example_text, template
from gbc_cli.errors import InputError
from gbc_cli.text import write_text


def init(
    path: Path, *, example: str | None = None, overwrite: bool = False
) -> list[tuple[str, str]]:
    text = template() if example is None else example_text(example)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'scan.yaml'}")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; pass --overwrite to replace it")
    write_text(path, text)
    return [("config", str(path))]
