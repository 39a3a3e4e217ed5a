"""The program that `gmsh_files` starts: FOLDER and a JSON request in, answer.json and arrays.npz out.

It imports nothing from the package, which would start MPI.
"""

import json
import sys
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

# An allowance for meshing, assembling and factorising the smallest problem, a scalar of first order.
BYTES_PER_CELL = 2000
# By dimension: the trial mesh that predicts the number of cells has about this many edges on its curves.
TRIAL_EDGES = {1: 400, 2: 400, 3: 100}
# And a line, a square or a cube with n edges on its curves has about n^dimension times this many cells.
CELLS_PER_EDGES = {1: 1, 2: 1 / 8, 3: 1 / 350}


class Refusal(Exception):
    """A complete message for the user."""


def restart() -> None:
    if gmsh.isInitialized():
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.parser.clear()


def run_script(script: str, size: float | None = None, factor: float | None = None) -> float | None:
    """Run the script afresh, and return the value that it leaves in its variable `size`."""
    restart()
    if size is not None:
        gmsh.parser.setNumber("size", [size])
    if factor is not None:
        scale_sizes(factor)
    gmsh.merge(script)
    # Threads would number the nodes differently from run to run.
    for option in ("General.NumThreads", "Mesh.MaxNumThreads1D", "Mesh.MaxNumThreads2D", "Mesh.MaxNumThreads3D"):
        gmsh.option.setNumber(option, 1)
    values = gmsh.parser.getNumber("size")
    return float(values[0]) if len(values) == 1 else None


def dimension() -> int:
    return max([1, *(dim for dim, _ in gmsh.model.getEntities())])


def count_cells() -> int:
    return sum(len(tags) for tags in gmsh.model.mesh.getElements(dimension())[1])


def scale_sizes(factor: float) -> None:
    gmsh.model.mesh.clear()
    gmsh.option.setNumber("Mesh.FlexibleTransfinite", 1)
    gmsh.option.setNumber("Mesh.MeshSizeFactor", factor * gmsh.option.getNumber("Mesh.MeshSizeFactor"))


def longest_edge() -> float:
    edges = np.concatenate([np.zeros(0, np.uint64), *gmsh.model.mesh.getElements(1)[1]])
    if not len(edges):
        raise Refusal("it defines no curves to mesh. It needs curves, a Plane Surface and physical groups.")
    return float(gmsh.model.mesh.getElementQualities(edges, "volume").max())


def survey() -> tuple[float, float]:
    """The longest edge on a curve and the likely number of cells, without making the full mesh."""
    floor = max(gmsh.option.getNumber("Mesh.MeshSizeMin"), 1e-4 * gmsh.option.getNumber("General.BoundingBoxSize"))
    gmsh.option.setNumber("Mesh.MeshSizeMin", floor)
    gmsh.option.setNumber("Mesh.ElementOrder", 1)
    gmsh.model.mesh.clear()
    gmsh.model.mesh.generate(1)
    edges, longest = gmsh.model.mesh.getElementsByType(1)[0], longest_edge()
    coarsening = max(1.0, len(edges) / TRIAL_EDGES[dimension()])
    try:
        scale_sizes(coarsening)
        gmsh.model.mesh.generate(dimension())
    except Exception:  # some geometries have no coarser mesh
        return longest, CELLS_PER_EDGES[dimension()] * len(edges) ** dimension()
    return longest, count_cells() * coarsening ** dimension()


def require_memory(cells: float, size: float | None, memory: int) -> None:
    if cells * BYTES_PER_CELL > memory:
        cells = min(cells, 1e30)  # an absurd size overflows
        cause = "its element sizes give" if size is None else f"mesh.size = {size:g} gives"
        raise Refusal(
            f"{cause} about {cells:.1e} cells, which need {cells * BYTES_PER_CELL / 1e9:.3g} GB or more, "
            f"and this machine has {memory / 1e9:.3g} GB of memory. Set a larger mesh.size."
        )


def mesh_script(script: str, size: float | None, order: int | None, memory: int) -> float:
    """Returns the `size` that the mesh now has."""
    default = run_script(script)
    # A script that meshes by itself may go on to refine or recombine, so its own commands must make the mesh.
    meshed = count_cells() > 0
    scaling = gmsh.option.getNumber("Mesh.ScalingFactor")
    if not scaling > 0:
        raise Refusal(f"its Mesh.ScalingFactor is {scaling:g}. Make it positive.")
    drawn = size and size / scaling
    longest, cells = (longest_edge(), count_cells()) if meshed else survey()
    # Only a variable from DefineConstant keeps a value that was set beforehand.
    own_size = default if default and run_script(script, 2 * default) == 2 * default else None
    refinement = (own_size or longest) / drawn if drawn else 1.0
    require_memory(cells * min(refinement, 1e30) ** dimension(), size, memory)

    if not drawn or own_size:
        run_script(script, drawn)
    elif meshed:
        run_script(script, factor=1 / refinement)
        if gmsh.option.getNumber("Mesh.MeshSizeFactor") != 1 / refinement or not 0.5 < longest_edge() / drawn < 2:
            raise Refusal(
                "it makes its own mesh, at sizes that mesh.size cannot change. Remove mesh.size, "
                "or let the script take its sizes from DefineConstant[ size = ... ]."
            )
    else:
        run_script(script)
        scale_sizes(drawn / longest)
        # gmsh applies the factor after this limit.
        gmsh.option.setNumber("Mesh.MeshSizeMax", drawn / gmsh.option.getNumber("Mesh.MeshSizeFactor"))
    if order:
        gmsh.option.setNumber("Mesh.ElementOrder", order)
    if not count_cells():
        gmsh.model.mesh.generate(dimension())
    elif order:
        gmsh.model.mesh.setOrder(order)
    return size or scaling * (own_size or longest)


def open_mesh(mesh: str, groups_by_element: bool) -> None:
    restart()
    # Format 2 gives each element its group, but gmsh would pool the groups of all elements of an entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", groups_by_element)
    gmsh.merge(mesh)


def export(folder: Path, entities_are_groups: bool) -> dict[str, Any]:
    node_tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    node_tags, first = np.unique(node_tags, return_index=True)
    blocks, arrays, names = [], [], set()
    for dim, entity in gmsh.model.getEntities():
        if entities_are_groups:
            groups = [abs(entity)]
        else:
            groups = [abs(int(tag)) for tag in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
        names |= {(dim, tag, gmsh.model.getPhysicalName(dim, tag)) for tag in groups}
        for kind, elements, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            blocks.append((dim, gmsh.model.mesh.getElementProperties(kind)[5], groups))
            arrays.append(np.searchsorted(node_tags, nodes).reshape(len(elements), -1))
    # gmsh itself applies this factor only as it saves.
    points = gmsh.option.getNumber("Mesh.ScalingFactor") * coordinates.reshape(-1, 3)[first]
    np.savez(folder / "arrays.npz", *arrays, points=points)
    return {"blocks": blocks, "names": [entry for entry in names if entry[2]]}


def main(folder: Path, request: dict[str, Any]) -> None:
    try:
        size = None
        if "script" in request:
            size = mesh_script(**request)
        else:
            open_mesh(**request)
        answer = export(folder, request.get("groups_by_element", False)) | {"size": size}
    except Refusal as refusal:
        answer = {"error": str(refusal)}
    except Exception as error:  # gmsh raises nothing more specific
        answer = {"error": f"gmsh says: {str(error).rstrip('. ')}. Open the file in gmsh to find the fault."}
    (folder / "answer.json").write_text(json.dumps(answer))


if __name__ == "__main__":
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
