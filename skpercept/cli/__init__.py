"""The ``skpercept`` command. Nothing here imports a scientific library until a command runs."""

import pkgutil
from importlib import import_module

import typer

from skpercept.cli import commands

app = typer.Typer(
    help="Measure how different two sounds are to a listener.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _options() -> None:
    pass


for _module in pkgutil.iter_modules(commands.__path__):
    app.command(_module.name)(import_module(f"{commands.__name__}.{_module.name}").command)


def main() -> None:
    """Run the command line."""
    app(prog_name="skpercept")
