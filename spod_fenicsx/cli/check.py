"""`spod check`: what a case will compute, before any time is spent on it."""

import textwrap
from pathlib import Path
from typing import Any

from rich.filesize import decimal

from spod_fenicsx.analysis.convergence import check_convergence
from spod_fenicsx.analysis.resolution import resolution
from spod_fenicsx.case import Case, load_case
from spod_fenicsx.case.physics import Boundary
from spod_fenicsx.cli.console import Answer
from spod_fenicsx.cli.estimate import describe_estimate, estimate_study
from spod_fenicsx.cli.single import with_full_model
from spod_fenicsx.errors import SpodError
from spod_fenicsx.fem.mesh import MeshData
from spod_fenicsx.fem.mesh.data import find_groups
from spod_fenicsx.fem.mesh.domain import marked_mesh
from spod_fenicsx.fem.model import FullModel
from spod_fenicsx.ownership import require_picture
from spod_fenicsx.parallel import on_root
from spod_fenicsx.report.mesh_picture import draw_mesh
from spod_fenicsx.stack import MPI
from spod_fenicsx.storage import atomic_file
from spod_fenicsx.study.preflight import refuse_unusable

_UNNAMED = {"burgers": "no flux", "custom": "set by your script"}


def check_case(source: str, overrides: list[str], output: Path | None, *, convergence: bool = False) -> Answer:
    picture = output or Path(f"{Path(source).stem}-mesh.png")
    answer = on_root(MPI.COMM_WORLD, lambda: _check(load_case(source, overrides), picture))
    if not convergence:
        return answer
    found = with_full_model(source, overrides, None, None, lambda full, _: check_convergence(full, with_run=True))
    return Answer(answer.data | {"convergence": found}, f"{answer.text}\n\n{_convergence_text(found)}")


def _convergence_text(found: dict[str, Any]) -> str:
    rows = [("", "this model", "refined", "")]
    for each in found["comparisons"]:
        own, refined = each["values"]
        rows.append((each["name"], f"{own:.5g}", f"{refined:.5g}", "" if each["converged"] else "differs too much"))
    width = max(len(row[0]) for row in rows)
    lines = [f"{name:{width}} {own:>11} {refined:>11}  {mark}".rstrip() for name, own, refined, mark in rows]
    return "\n".join([f"The refined plant has {found['refined']}.", *lines, textwrap.fill(found["advice"], 100)])


def _check(case: Case, picture: Path) -> Answer:
    require_picture(picture)
    mesh = marked_mesh(case.mesh, case.boundary)
    with atomic_file(picture) as stream:
        draw_mesh(mesh, stream)
    try:
        data = {
            "equation": case.equation,
            "cells": len(mesh.cells),
            "cell_type": mesh.cell_type,
            "dimension": mesh.dimension,
            "order": mesh.order,
            "groups": _groups(case, mesh),
            "parameters": case.parameters.count,
            "steps": case.time.steps,
            "samples": case.sampling.count,
            "picture": str(picture),
        } | _sizes(case)
    except SpodError as error:
        raise type(error)(f"{error} The mesh and its groups are drawn in {picture}.") from error
    return Answer(data, _text(case, mesh, data))


def _groups(case: Case, mesh: MeshData) -> list[dict[str, Any]]:
    conditions: dict[object, list[str]] = {group: [] for group in mesh.groups}
    described = [(entry.groups, _condition(case, entry)) for entry in case.boundary if entry.conditions]
    described += [((entry.periodic,), "periodic") for entry in case.boundary if entry.periodic is not None]
    described += [
        (each.groups, "jet (control input)" if each.jets else "rotation (control input)") for each in case.actuator
    ]
    for groups, condition in described:
        for wanted in groups:
            for group in find_groups(wanted, mesh.groups, "boundary"):
                conditions[group].append(condition)
    return [
        {
            "label": group.label,
            "edges": len(group.facets),
            "condition": "; ".join(dict.fromkeys(conditions[group]))
            or (_UNNAMED.get(case.equation, "covered by other groups") if len(group.facets) else "not on the boundary"),
        }
        for group in mesh.groups
    ]


def _condition(case: Case, entry: Boundary) -> str:
    kind = "flux" if case.equation == "burgers" else "velocity"
    parts = [
        entry.outflow and "outflow",
        entry.slip and "slip",
        entry.periodic is not None and f"periodic with {entry.periodic}",
        entry.velocity and f"velocity ({', '.join(map(str, entry.velocity))})",
        entry.parameter_mode and f"{case.parameters.count} parameter mode(s)",
        entry.control_modes and f"{len(entry.control_modes)} {kind} control input(s)",
        entry.temperature is not None and f"temperature {entry.temperature}",
        entry.heaters and f"{len(entry.heaters)} heater(s)",
    ]
    return " + ".join(str(part) for part in parts if part) or f"zero {kind}"


def _sizes(case: Case) -> dict[str, Any]:
    """Building the model is what finds errors in the boundary conditions."""
    if case.equation == "custom":
        return {}
    with FullModel(case) as full:
        refuse_unusable(full)
        return {
            "dofs": full.dofs,
            "unknowns": full.layout.size,
            "inputs": full.bounds.inputs,
            "outputs": list(full.output_names),
            "snapshot_bytes": 8 * full.dofs * (case.time.steps + 1) * case.sampling.count,
            "estimate": estimate_study(full),
            "resolution": resolution(full),
        }


def _text(case: Case, mesh: MeshData, data: dict[str, Any]) -> str:
    width = max((len(group["label"]) for group in data["groups"]), default=0)
    groups = [f"{g['label']:{width}} {g['edges']:5} {mesh.facet_name}  {g['condition']}" for g in data["groups"]]
    rows = {
        "equation": case.equation,
        "mesh": mesh.summary,
        "groups": f"\n{'':12}".join(groups),
        "parameters": case.parameters.count,
        "steps": f"{case.time.steps:,} of {case.time.end / case.time.steps:.4g} ({case.time.scheme})",
    }
    if "dofs" in data:
        pressure = data["unknowns"] - data["dofs"]
        rows |= {
            "dofs": f"{data['dofs']:,}" + (f", and {pressure:,} of the pressure" if pressure else ""),
            "inputs": data["inputs"] or "0: enough to simulate and analyse, but a study needs an [[actuator]]",
            "outputs": ", ".join(data["outputs"]) or "none",
            "snapshots": f"{data['samples']:,} trajectories: {decimal(data['snapshot_bytes'])} on disk, "
            "and at least twice that in memory, spread over the ranks",
            "estimate": f"\n{'':12}".join(describe_estimate(data["estimate"])),
        }
        if found := data["resolution"]:
            figures = f"cell Reynolds number {found['cell_reynolds']:.3g}, Courant number {found['courant']:.2g}"
            warnings = [line for warning in found["warnings"] for line in textwrap.wrap(f"WARNING: {warning}", 88)]
            rows["resolution"] = f"\n{'':12}".join([f"{figures} (medians over the cells)", *warnings])
    else:
        rows["forms"] = "in your script, so only the mesh was checked"
    rows["picture"] = data["picture"]
    return "\n".join(f"{name:12}{value}" for name, value in rows.items())
