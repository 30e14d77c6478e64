"""The commands and their flags. Each imports what it needs when it runs, so that `--help` is quick."""

import importlib.metadata
import io
import logging
import os
import re
import sys
import warnings
from typing import Annotated

import typer

from cbo_bench.cli.commands import clips, measuring, playing, solving, studies
from cbo_bench.cli.flags import option
from cbo_common.compile_cache import keep_compiled_code

app = typer.Typer(
    help="Robot trajectory optimization without gradients.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    clips.demo,
    solving.solve,
    clips.policy,
    clips.retarget,
    clips.track,
    studies.compare,
    studies.report,
    playing.replay,
    solving.check,
    playing.mpc,
    playing.view,
    measuring.speed,
    measuring.gpu,
):
    app.command()(_command)
app.command("list")(solving.list_names)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cbo-robotics {importlib.metadata.version('cbo-robotics')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, option("Show the version and exit.", "--version", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    keep_compiled_code()


class _Notices(logging.Handler):
    """Writes to whatever standard error is by then: a progress bar puts its own in place."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


_NOTICES = _Notices()


def _from_home(argument: str) -> str:
    """A shell leaves the `~` in `--out=~/a`, and in quotes."""
    flag, equals, value = argument.partition("=") if argument.startswith("--") else ("", "", argument)
    return flag + equals + os.path.expanduser(value)


def _as_bad_input(error: Exception) -> str | None:
    if isinstance(error, ValueError | ImportError | OSError | RuntimeError | MemoryError | OverflowError):
        return str(error)
    from cbo_bench.mistakes import users_mistake

    keys = re.findall(r"(\w+) *=", " ".join(sys.argv[1:]))
    return users_mistake(error, keys)


def main() -> None:
    """Bad input ends in one line and exit code 2. CBO_DEBUG=1 shows the traceback instead."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    warnings.filterwarnings("ignore", r"os\.fork\(\) was called")  # JAX's, on starting ffmpeg, which is safe
    for stream in (sys.stdout, sys.stderr):  # a name that the terminal cannot show is no reason to fail
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("cbo_bench")
    logger.addHandler(_NOTICES)
    logger.setLevel(logging.INFO)
    try:
        app([_from_home(argument) for argument in sys.argv[1:]])
    except Exception as error:
        if os.environ.get("CBO_DEBUG") or (message := _as_bad_input(error)) is None:
            raise
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)
