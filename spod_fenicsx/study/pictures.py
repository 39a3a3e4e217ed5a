"""Fields of the first test sample: for the report, and on request for ParaView."""

from spod_fenicsx.arrays import Array
from spod_fenicsx.feedback import Controller
from spod_fenicsx.reduced import ReducedModel
from spod_fenicsx.storage import write_arrays
from spod_fenicsx.study.closed_loop import Outcome
from spod_fenicsx.study.context import Context


def store_pictures(
    context: Context, model: ReducedModel, controllers: dict[str, Controller], mu: Array, runs: dict[str, Outcome], key: str
) -> None:
    context.workers.on_root(write_arrays, context.folder.pictures, "pictures", {"key": key})
