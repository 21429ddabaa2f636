"""The arguments that several subcommands take. What completes them is imported only on Tab."""

from pathlib import Path
from typing import Annotated

import typer


def _complete_key(incomplete: str) -> list[str]:
    from gbc_cli.config.keys import all_keys

    return [key for key, _ in all_keys() if key.startswith(incomplete)]


def _complete_example(incomplete: str) -> list[str]:
    from gbc_cli.config.template import examples

    return [name for name in examples() if name.startswith(incomplete)]


ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a dotted key. Repeatable.",
        autocompletion=_complete_key,
    ),
]
Example = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="One of tiny, demo, paper and rock-core.",
        autocompletion=_complete_example,
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result, or the error, as JSON.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Log details and tracebacks.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Log only warnings and errors.")]
