"""List the names that the code itself declares: the Python API, the commands and the settings.

This module imports nothing but kiwisync, so that it also runs with a released commit first on the path.
"""

import dataclasses
import inspect
import sys

import typer

import kiwisync
from kiwisync import cli, summary
from kiwisync.platforms import PLATFORMS


def python_names():
    for name in kiwisync.__all__:
        yield f"python {name}"
        yield from _arguments(name, getattr(kiwisync, name))
    yield from _arguments("Settings.load", kiwisync.Settings.load)
    for result in (kiwisync.Settings, kiwisync.Account, summary.Summary, summary.RunSummary, summary.Change):
        members = {*dir(result), *(field.name for field in dataclasses.fields(result))}
        yield from (f"python {result.__name__}.{name}" for name in members if not name.startswith("_"))
    yield from (f"python KiwisyncError.{name}" for name in vars(kiwisync.KiwisyncError) if not name.startswith("_"))


def _arguments(name, function):
    if function is kiwisync.KiwisyncError:
        return
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {name}({parameter.name}=)"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"python {name}({parameter.name}) is argument {place + 1}"
        if parameter.default is not parameter.empty:
            yield f"python {name}({parameter.name}) is optional"


def command_names(command=None, path="kiwisync"):
    command = command or typer.main.get_command(cli.app)
    yield f"command {path}"
    for parameter in command.params:
        yield from (f"command {path} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts) if flag[0] == "-")
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from command_names(subcommand, f"{path} {name}")


def setting_names():
    general = [field.name for field in dataclasses.fields(kiwisync.Settings) if field.name != "accounts"]
    yield from (f"setting KIWISYNC_{name.upper()}" for name in general)
    for name, platform in PLATFORMS.items():
        for key in (*platform.required, *platform.optional, "base_url", "requests_per_minute"):
            yield f"setting {name.upper()}_{key.upper()}"


def names():
    return {*python_names(), *command_names(), *setting_names()}


if __name__ == "__main__":
    sys.stdout.write("\n".join(names()))
