"""Abaqus's types of elements."""

import re
from dataclasses import dataclass

from fesplit.errors import InputError

_SOLIDS = {
    "4": "tetrahedron", "10": "tetrahedron", "8": "hexahedron", "20": "hexahedron", "5": "pyramid",
    "6": "prism", "15": "prism",
}  # fmt: skip
_FACES = {"3": "triangle", "6": "triangle", "4": "quadrilateral", "8": "quadrilateral"}
_LINES = {"2": "interval", "3": "interval"}
# Families whose names go on with their number of nodes, and then with letters for the physics.
# The flag tells shells and the like, whose faces are the elements themselves.
_FAMILIES = (
    (r"(?:C|DC|DCC|AC|Q|QC|EMC|EC|FC)3D(\d+)[A-Z]*", _SOLIDS, False),
    (r"(?:SC|CSS)([68])[A-Z]*", _SOLIDS, False),
    (r"(?:COH|GK)3D([68])[NT]?", _SOLIDS, False),
    (r"(?:CPS|CPEG?|CG?AX|(?:DCC?|AC)(?:2D|AX)|EMC2D|WARP2D)(\d)[A-Z]*", _FACES, False),
    (r"(?:COH2D|COHAX|GKPS|GKPE|GKAX)(4)[NT]?", _FACES, False),
    (r"(?:D?S|STRI|M3D|R3D|SFM3D|F3D|ASI3D)(\d)[A-Z]*5?", _FACES | {"9": "quadrilateral"}, True),
    (
        r"(?:T[23]D|DCC?1D|DCCAX|AC1D|R2D|RAX|RB[23]D|F2D|FAX|ASI2D|ASIAX|FP[23]D)(\d)[A-Z]*",
        _LINES,
        True,
    ),
)
# Families whose names give their order, or nothing. Springs and the like have no shape.
_OTHERS = (
    (r"(?:B|PIPE|ELBOW)[23][13][A-Z]*|FRAME[23]D|(?:D?S|MG?|SFMG?)AX1T?", "interval", 2),
    (r"(?:B|PIPE|ELBOW)[23]2[A-Z]*|(?:D?S|MG?|SFMG?)AX2T?", "interval", 3),
    (r"MASS|ROTARYI|HEATCAP|SPRING1|DASHPOT1|DCOUP[23]D", "point", 1),
    (r"SPRING[2A]|DASHPOT[2A]|CONN[23]D2|JOINT(?:C|[23]D)|D?GAP[A-Z]*", None, 2),
)
# The corners of the faces S1, S2, ...
SIDES = {
    "point": [],
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0],
    ],
}  # fmt: skip


@dataclass(frozen=True)
class Kind:
    """What matters of an element type.

    Attributes:
        shape: None for an element that only ties nodes together.
        nodes: Their number.
        thin: Whether it is a shell, a membrane or a line, and not a continuum.
    """

    shape: str | None
    nodes: int
    thin: bool


def kind_of(name: str) -> Kind:
    """Look up an element type, given in upper case."""
    for pattern, shapes, thin in _FAMILIES:
        if (found := re.fullmatch(pattern, name)) and found[1] in shapes:
            return Kind(shapes[found[1]], int(found[1]), thin)
    for pattern, shape, nodes in _OTHERS:
        if re.fullmatch(pattern, name):
            return Kind(shape, nodes, True)
    raise InputError(
        f"its element type {name} is not supported. Mesh with a common one, such as CPS4 or C3D10"
    )
