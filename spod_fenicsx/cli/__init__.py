"""The `spod` command. It imports the solver stack only inside commands, so that help is instant."""

from spod_fenicsx.cli.main import main

__all__ = ["main"]
