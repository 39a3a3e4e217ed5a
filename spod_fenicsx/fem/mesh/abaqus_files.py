"""Abaqus input files. meshio reads nodes, elements and lists of them; sets and surfaces become the groups.

meshio ends a block at a comment, keeps only the last of repeated blocks and knows few element names,
so it gets a tidied deck in which each list has a name of its own.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from spod_fenicsx.case.text import read_text
from spod_fenicsx.errors import InputError
from spod_fenicsx.fem.mesh.build import MAX_MEGABYTES, Block, RawMesh
from spod_fenicsx.fem.mesh.meshio_files import parse, shape_of
from spod_fenicsx.fem.mesh.shapes import SHAPES, UNSUPPORTED_CELLS

# Plane, heat-transfer, acoustic, membrane, rigid and shell elements, whose names give their number of nodes.
_PLANE = re.compile(r"(?:CPS|CPEG?|CAX|DC2D|AC2D|M3D|R3D|DS|STRI|S)([34689])[A-Z]*5?")
_BY_NODES = {"3": "CPS3", "4": "CPS4", "6": "CPE6", "8": "S8R", "9": "S9R5"}
_SOLID = re.compile(r"(?:C|DC|AC|FC|F)3D(4|8|10|20)[A-Z]*")
# The corners of the sides S1, S2, ...
_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
_LINES = {"T2D2", "T3D2", "B21", "B31", "T2D3", "T3D3", "B22", "B32"}
_MAX_DEPTH = 8


@dataclass(frozen=True)
class _Card:
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def read_abaqus(path: Path) -> RawMesh:
    cards = _cards(path)
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    moved = any(float(word) for card in instances for row in card.rows for word in row)
    if moved or len(instances) > 1 or sum(card.keyword == "PART" for card in cards) > 1:
        raise InputError("it assembles several parts, or moves one. Write it without parts and assemblies.")
    deck = _Deck(cards)
    mesh = parse(meshio.abaqus.read, deck.text, ".inp")
    top = max((SHAPES[shape_of(cells)].dimension for cells in mesh.cells), default=0)
    for cells in mesh.cells:
        if cells.type == "line3":  # Abaqus lists the middle node between the ends
            cells.data = cells.data[:, [0, 2, 1]]
    names: dict[tuple[int, int], str] = {}
    blocks, node_sets = [], {}
    ungrouped = [np.ones(len(cells), dtype=bool) for cells in mesh.cells]
    for number, ((kind, name), lists) in enumerate(deck.sets.items(), 1):
        label = deck.spellings[name]
        if kind == "NSET":
            if label not in [known for (dimension, _), known in names.items() if dimension == top - 1]:
                names[top - 1, number] = label
                node_sets[number] = np.concatenate([mesh.point_sets[key] for key in lists])
            continue
        for key in lists:
            alias, _, side = key.partition(":")
            for cells, rows, free in zip(mesh.cells, mesh.cell_sets[alias], ungrouped, strict=True):
                if not len(rows):
                    continue
                shape, nodes = shape_of(cells), cells.data[rows]
                if side and shape in _SIDES:
                    shape, nodes = SHAPES[shape].facet, nodes[:, _SIDES[shape][int(side) - 1]]
                else:
                    free[rows] = False
                blocks.append(Block(shape, nodes, (number,)))
                names[SHAPES[shape].dimension, number] = label
    for cells, free in zip(mesh.cells, ungrouped, strict=True):
        if SHAPES[shape_of(cells)].dimension == top and free.any():
            blocks.append(Block(shape_of(cells), cells.data[free], (0,)))
    return RawMesh(mesh.points, blocks, names, node_sets)


def _lines(path: Path, depth: int = 0) -> list[str]:
    """Without comments, and with included files in their place."""
    if depth > _MAX_DEPTH:
        raise InputError("its files include each other. Break the circle.")
    lines = []
    for line in map(str.strip, read_text(path, MAX_MEGABYTES).split("\n")):
        if included := re.match(r'(?i)(\*.*?),\s*input\s*=\s*"?([^",]+)"?(.*)', line):
            lines += [included[1] + included[3]] * (included[1].strip().upper() != "*INCLUDE")
            lines += _lines(path.parent / included[2].strip().replace("\\", "/"), depth + 1)
        elif line and not line.startswith("**"):
            lines.append(line)
    return lines


def _cards(path: Path) -> list[_Card]:
    cards: list[_Card] = []
    for line in _lines(path):
        words = [word.strip() for word in line.split(",") if word.strip()]
        if line.startswith("*"):
            pairs = (word.partition("=") for word in words[1:])
            options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
            cards.append(_Card(words[0][1:].strip().upper(), options, []))
        elif cards and words:
            cards[-1].rows.append(words)
    return cards


class _Deck:
    """`text` is for meshio. `sets` gives, by kind and name, the lists in it: "ALIAS", or "ALIAS:SIDE" of a surface."""

    def __init__(self, cards: list[_Card]) -> None:
        self.spellings: dict[str, str] = {}
        self._sets: dict[tuple[str, str], list[str]] = defaultdict(list)
        self._lists: list[str] = []
        elements = []
        for card in cards:
            if card.keyword == "ELEMENT" and card.rows:
                kind, width = _element(card.options["TYPE"].upper())
                words = [word for row in card.rows for word in row]
                rows = [words[start : start + width + 1] for start in range(0, len(words), width + 1)]
                elements.append(f"*ELEMENT, TYPE={kind}\n{_text(rows)}")
                self._add("ELSET", card.options.get("ELSET"), [self._list("ELSET", words[:: width + 1])])
            elif card.keyword == "NODE":
                self._add("NSET", card.options.get("NSET"), [self._list("NSET", [row[0] for row in card.rows])])
            elif card.keyword in ("NSET", "ELSET"):
                self._add(card.keyword, card.options[card.keyword], self._members(card.keyword, _listed(card)))
            elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
                for row in card.rows:
                    if side := re.fullmatch(r"(?i)[SE]([1-6])", row[-1]):
                        members = [f"{alias}:{side[1]}" for alias in self._members("ELSET", row[:1])]
                        self._add("SURFACE", card.options["NAME"], members)
        nodes = [[*row, "0", "0"][:4] for card in cards if card.keyword == "NODE" for row in card.rows]
        self.text = "".join([f"*NODE\n{_text(nodes)}", *elements, *self._lists])
        # Node sets come last, since they give way to facets of the same name.
        self.sets = dict(sorted(self._sets.items(), key=lambda item: item[0][0] == "NSET"))

    def _add(self, kind: str, name: str | None, members: list[str]) -> None:
        if name and members:
            self.spellings.setdefault(name.upper(), name)
            self._sets[kind, name.upper()] += members

    def _list(self, kind: str, numbers: list[str]) -> str:
        alias = f"LIST{len(self._lists)}"
        self._lists.append(f"*{kind}, {kind}={alias}\n{_text([numbers])}")
        return alias

    def _members(self, kind: str, words: list[str]) -> list[str]:
        """Words are numbers or names of earlier sets, either perhaps after the instance's name and a dot."""
        words = [word.strip('"').upper() for word in words]
        words = [word if (kind, word) in self._sets else word.rpartition(".")[2] for word in words]
        numbers = [word for word in words if word.isdecimal()]
        members = [self._list(kind, numbers)] if numbers else []
        for name in (word for word in words if not word.isdecimal()):
            if (kind, name) not in self._sets:
                raise InputError(f"it uses the set {name} before it defines it. Write it again.")
            members += self._sets[kind, name]
        return members


def _element(name: str) -> tuple[str, int]:
    """A name that meshio knows for the same shape, and the number of nodes."""
    if plane := _PLANE.fullmatch(name):
        return _BY_NODES[plane[1]], int(plane[1])
    if solid := _SOLID.fullmatch(name):
        return f"C3D{solid[1]}", int(solid[1])
    if name.removesuffix("H") in _LINES:
        curved = name.removesuffix("H").endswith(("D3", "22", "32"))
        return ("T3D3", 3) if curved else ("T3D2", 2)
    raise InputError(f"it has elements of type {name}, so {UNSUPPORTED_CELLS}")


def _listed(card: _Card) -> list[str]:
    if "GENERATE" not in card.options:
        return [word for row in card.rows for word in row]
    spans = ([*map(int, row), 1] for row in card.rows)
    return [str(number) for first, last, step, *_ in spans for number in range(first, last + 1, step)]


def _text(rows: list[list[str]]) -> str:
    return "".join(", ".join(row) + "\n" for row in rows)
