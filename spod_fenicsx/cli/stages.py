"""The commands that run the stages of a study."""

import textwrap
import time
from pathlib import Path
from typing import Any

from spod_fenicsx.cli.console import Answer
from spod_fenicsx.report.table import results_table
from spod_fenicsx.study import Study

_NO_RIG = "The design fails: no rig could be built. The log above says why."


def run_stage(stage: str, case: str, folder: Path | None, overrides: list[str], ranks_per_sample: int) -> Answer:
    started = time.perf_counter()
    folder = folder or Path("runs") / Path(case).stem
    data: dict[str, Any] = {"folder": str(folder)}
    with Study(case, folder, overrides=overrides, ranks_per_sample=ranks_per_sample) as study:
        getattr(study, stage)()
        data["samples"] = len(study.snapshots())
        text = f"{data['samples']} trajectories are in {folder / 'snapshots'}"
        if stage != "snapshots":
            data["modes"] = study.reduce().modes
            text = f"The model with {data['modes']} modes is in {folder / 'model.npz'}"
        if stage not in ("snapshots", "reduce"):
            data["best"] = study.fit()["best"].info["name"]
            text = f"The controllers are in {folder / 'controllers'}; best.npz is {data['best']}"
            rig = study.fit().get("rig")
            data["verdict"] = rig.info.get("verdict") if rig else "fails" if study.case.sensors.exist else None
            data["assessment"] = rig.info.get("assessment") if rig else None
            if stage == "fit" and data["verdict"]:
                text += "\n" + textwrap.fill(data["assessment"]["summary"] if rig else _NO_RIG, 100)
        if stage in ("evaluate", "report"):
            results = study.evaluate()
            data["cost"] = results["controllers"]["best"]["mean_cost"]
            text = f"{results_table(results)}\n{text}"
        if stage == "report":
            data["report"] = str(study.report())
            text += f"\nThe report is {data['report']}"
    return Answer(data | {"seconds": time.perf_counter() - started}, text)
