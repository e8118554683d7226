"""The command line. Commands import what they need when they run, so that `--help` is instant."""

from kiwisync.cli import inspecting, syncing, upkeep
from kiwisync.cli.shell import app

__all__ = ["app", "inspecting", "main", "syncing", "upkeep"]


def main() -> None:
    app(prog_name="kiwisync")
