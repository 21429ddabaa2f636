"""The `gbc` command. Each subcommand imports its pipeline only when it runs."""

import atexit
import functools
import gc
import inspect
import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import gbc_cli
from gbc_cli.cli.console import log, print_rows, reporting

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a dotted key. Repeatable."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Log details and tracebacks.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Log only warnings and errors.")]


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a subcommand, giving it -v, -q and the reporting of failures."""

    @functools.wraps(function)
    def run(context: typer.Context, verbose: bool, quiet: bool, **arguments: Any) -> None:
        before = context.find_root().params  # the flags may also precede the subcommand
        with reporting():
            if verbose or before["verbose"]:
                log.setLevel(logging.DEBUG)
            elif quiet or before["quiet"]:
                log.setLevel(logging.WARNING)
            function(**arguments)

    def shared(*, context: typer.Context, verbose: Verbose = False, quiet: Quiet = False) -> None:
        """Typer reads a command's options from its signature."""

    parameters = {**inspect.signature(function).parameters, **inspect.signature(shared).parameters}
    run.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    run.__annotations__ = function.__annotations__ | shared.__annotations__
    app.command()(run)
    return function


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gbc {gbc_cli.__version__}")
        raise typer.Exit


@app.callback()
def gbc(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Reconstruct cone-beam CT scans by global backprojection-convolution.

    One YAML config serves every command. For a first run: gbc init --example tiny tiny.yaml
    """


@command
def init(
    config: ConfigFile,
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of tiny, demo, paper and rock-core.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented config, or a ready-made example."""
    from gbc_cli.config.template import write_template

    write_template(config, example, overwrite=overwrite)
    print_rows([("config", str(config))])


@command
def plan(config: ConfigFile, overrides: Overrides = None, overwrite: Overwrite = False) -> None:
    """Design a scan: the views needed, the support and a stage table."""
    settings = gbc_cli.load_config(config, overrides or ())
    print_rows(gbc_cli.plan(settings, overwrite=overwrite).summary())


@command
def simulate(config: ConfigFile, overrides: Overrides = None, overwrite: Overwrite = False) -> None:
    """Write the projections that the config describes."""
    settings = gbc_cli.load_config(config, overrides or ())
    print_rows(gbc_cli.simulate(settings, overwrite=overwrite).summary())


@command
def align(
    config: ConfigFile,
    overrides: Overrides = None,
    write: Annotated[
        Path | None, typer.Option(metavar="NEW_CONFIG", help="Save the corrected config.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Estimate the detector's misalignment from the projections."""
    from gbc_cli.commands.align import check_new_config
    from gbc_cli.config.loading import write_config

    settings = gbc_cli.load_config(config, overrides or ())
    if write:
        check_new_config(write, overwrite)
    result = gbc_cli.align(settings, beside=write)
    if as_json:
        print(json.dumps(result.as_json(), indent=2))
    else:
        print_rows(result.summary() + [("config", str(write))] * bool(write))
    if write:
        write_config(config, overrides or (), result.changes, write)


@command
def reconstruct(
    config: ConfigFile,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the finished part of an interrupted run.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the geometry, memory and disk, and stop.")
    ] = False,
) -> None:
    """Write the tomogram."""
    settings = gbc_cli.load_config(config, overrides or ())
    result = gbc_cli.reconstruct(settings, overwrite=overwrite, resume=resume, dry_run=dry_run)
    print_rows(result.summary())


@command
def evaluate(
    config: ConfigFile,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the metrics alone.")] = False,
) -> None:
    """Compare the tomogram with a reference."""
    settings = gbc_cli.load_config(config, overrides or ())
    result = gbc_cli.evaluate(settings, overwrite=overwrite)
    if as_json:
        print(json.dumps(result.metrics, indent=2))
    else:
        print_rows(result.summary())
    if result.failures:
        raise gbc_cli.GbcError("\n".join(result.failures))


@command
def doctor() -> None:
    """Describe this machine, and check and time each back end."""
    from gbc_cli.commands import doctor as pipeline

    result = pipeline.doctor()
    print_rows(result.summary())
    if result.failures:
        raise gbc_cli.GbcError("\n".join(result.failures))


def main(arguments: Sequence[str] | None = None) -> None:
    # Collecting numba's objects at exit would take a quarter of a small job's time.
    atexit.register(gc.freeze)
    # On Windows the glob in --set projections.path=*.tif must reach us unexpanded.
    app(arguments, prog_name="gbc", windows_expand_args=False)
