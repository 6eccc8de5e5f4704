"""The vertices and faces of convex geoms, in the tables that shapes.h reads."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from apg_bench.physics.model import Array

_DIRECTIONS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


class Hull(NamedTuple):
    vertices: Array  # [vertex, 3]
    faces: list[list[int]]  # Anticlockwise from outside. Each ends at the corner at which MuJoCo's clipping begins.
    normals: Array  # [face, 3]
    vertex_faces: list[list[int]]


def mesh_hull(mj: Any, mesh: int) -> Hull:
    """MuJoCo merges triangles that are nearly in one plane, and leaves out the vertices within such a face."""
    polygons = slice(mj.mesh_polyadr[mesh], mj.mesh_polyadr[mesh] + mj.mesh_polynum[mesh])
    runs = zip(mj.mesh_polyvertadr[polygons], mj.mesh_polyvertnum[polygons], strict=True)
    faces = [mj.mesh_polyvert[start : start + count].tolist() for start, count in runs]
    numbers = {vertex: number for number, vertex in enumerate(sorted(set(itertools.chain(*faces))))}
    used = mj.mesh_vertadr[mesh] + np.array(list(numbers), int)
    faces = [[numbers[vertex] for vertex in face] for face in faces]
    return _hull(mj.mesh_vert[used], faces, mj.mesh_polynormal[polygons])


def hull_tables(meshes: list[Hull]) -> dict[str, Array]:
    """The box, the prism and the cylinder come first."""
    hulls = [BOX_HULL, PRISM_HULL, CYLINDER_HULL, *meshes]
    first_vertices = np.cumsum([0, *(len(hull.vertices) for hull in hulls)])
    first_faces = np.cumsum([0, *(len(hull.faces) for hull in hulls)])
    seeds = [(hull.vertices @ _DIRECTIONS.T).argmax(0) for hull in meshes]
    tables = {
        "VERTICES": np.concatenate([hull.vertices for hull in hulls]),
        "FACE_NORMALS": np.concatenate([hull.normals for hull in hulls]),
        "SEEDS": np.array(seeds, int).reshape(-1, len(_DIRECTIONS)) + first_vertices[3:-1, None],
    }
    tables["FACE_START"], tables["FACE_VERTICES"] = _joined([hull.faces for hull in hulls], first_vertices)
    tables["VERTEX_START"], tables["VERTEX_FACES"] = _joined([hull.vertex_faces for hull in hulls], first_faces)
    return tables


def _hull(vertices: Array, faces: list[list[int]], normals: Array) -> Hull:
    vertex_faces: list[list[int]] = [[] for _ in vertices]
    for number, face in enumerate(faces):
        for vertex in face:
            vertex_faces[vertex].append(number)
    return Hull(vertices.astype(float), faces, normals.astype(float), vertex_faces)


def _joined(lists: list[list[list[int]]], offsets: Array) -> tuple[Array, Array]:
    """Each hull's lists end to end: where each begins, and their entries."""
    entries = [offset + np.fromiter(itertools.chain(*each), int) for each, offset in zip(lists, offsets, strict=False)]
    return np.cumsum([0, *map(len, itertools.chain(*lists))]), np.concatenate(entries)


def _cylinder() -> Hull:
    """Only its caps, each with 16 corners."""
    angles = np.arange(1, 17) * np.pi / 8
    rims = [np.column_stack([np.cos(angles), up * np.sin(angles), np.full(16, up)]) for up in (1, -1)]
    return _hull(np.concatenate(rims), [list(range(16)), list(range(16, 32))], np.array([[0, 0, 1], [0, 0, -1]]))


# Bit i of a vertex's number is its side on axis i.
BOX_HULL = _hull(
    np.array(list(itertools.product((-1, 1), repeat=3)))[:, ::-1],
    [[5, 1, 3, 7], [0, 4, 6, 2], [6, 7, 3, 2], [0, 1, 5, 4], [4, 5, 7, 6], [1, 0, 2, 3]],
    np.kron(np.eye(3), [[1], [-1]]),
)
# Three vertices of its base, then three of its top. Their positions come from the height field.
PRISM_HULL = _hull(np.zeros((6, 3)), [[3, 4, 5], [0, 2, 1], [3, 0, 1, 4], [4, 1, 2, 5], [5, 2, 0, 3]], np.zeros((5, 3)))
CYLINDER_HULL = _cylinder()
