"""A case in one line, for a prompt or a notebook."""

from pathlib import Path
from typing import Any


class Summarised:
    def __repr__(self: Any) -> str:
        viscosity = "" if self.viscosity is None else f", viscosity {self.viscosity}"
        return (
            f"<Case: {self.equation} on {Path(self.mesh.file).name}{viscosity}, "
            f"{self.time.steps} steps to t = {self.time.end:g}, {self.parameters.count} parameter(s)>"
        )

    __str__ = __repr__
