"""A robot as MuJoCo's own renderer shows it, with the file's meshes. No display is needed."""

import copy
import functools
import importlib
import itertools
import os
import subprocess
import sys
from typing import Any

import mujoco
import numpy as np
from PIL.ImageColor import getrgb

from apg_bench.robots.drawing import AHEAD, LIMBS, TRUNK

MOST_PIXELS = 1024
PROBE_SECONDS = 60
_PROBE = (
    "import mujoco; model = mujoco.MjModel.from_xml_string('<mujoco/>'); context = mujoco.GLContext(8, 8); "
    "context.make_current(); mujoco.MjrContext(model, 100).free(); context.free()"
)
FIELD_OF_VIEW = 28  # Degrees. With the distance of three sizes, it frames the robot as `drawing` does.
DETAIL = 1 / 250  # Of the robot's size. That is about a pixel.
SKY = 236, 241, 247
TILES = (0.8, 0.8, 0.8, 1), (0.7, 0.7, 0.7, 1)
GHOST = 0.35, 0.85, 0.65, 0.55
MARKER = 0, 0.62, 0.45, 0.8


@functools.cache
def backend() -> str | None:
    """The first that works. Each is tried in another process, since a broken driver can crash the one that loads it."""
    usual = {"linux": ["egl", "osmesa", "glfw"], "darwin": ["cgl"]}.get(sys.platform, ["glfw"])
    given = os.environ.get("MUJOCO_GL", "").lower()
    for name in [given] if given in (*usual, "glfw") else [] if given in ("disable", "off") else usual:
        try:
            environment = os.environ | {"MUJOCO_GL": name}
            subprocess.run(
                [sys.executable, "-c", _PROBE], env=environment, capture_output=True, timeout=PROBE_SECONDS, check=True
            )
        except subprocess.SubprocessError:
            continue
        return name
    return None


@functools.cache
def _gl_context() -> Any:
    """One for the process."""
    return importlib.import_module(f"mujoco.{backend()}").GLContext(MOST_PIXELS, MOST_PIXELS)


def _thin_meshes(mj: Any, detail: float) -> None:
    """Merges vertices that are closer than that. Without a GPU, a humanoid's meshes would take a second a picture."""
    for mesh in range(mj.nmesh):
        vertices = mj.mesh_vert[mj.mesh_vertadr[mesh] :][: mj.mesh_vertnum[mesh]]
        _, firsts, cells = np.unique((vertices / detail).round(), axis=0, return_index=True, return_inverse=True)
        own = slice(mj.mesh_faceadr[mesh], mj.mesh_faceadr[mesh] + mj.mesh_facenum[mesh])
        mj.mesh_face[own] = faces = firsts[cells][mj.mesh_face[own]]
        is_kept = (faces != np.roll(faces, 1, 1)).all(1)
        for table in mj.mesh_face, mj.mesh_facenormal, mj.mesh_facetexcoord:
            table[own][: is_kept.sum()] = table[own][is_kept]
        mj.mesh_facenum[mesh] = max(is_kept.sum(), 1)


def _paint_plain_geoms(mj: Any) -> None:
    """Those that the file leaves grey get the colours of `drawing`."""
    for geom in np.flatnonzero(
        (mj.geom_rgba == [0.5, 0.5, 0.5, 1]).all(1) & (mj.geom_matid < 0) & (mj.geom_bodyid > 0)
    ):
        body = mj.geom_bodyid[geom]
        mj.geom_rgba[geom, :3] = np.divide(getrgb(TRUNK if body == mj.body_rootid[body] else LIMBS[body % 2]), 255)


class Camera:
    """The file's lights stay where they are, so it brings one of its own that follows the robot."""

    def __init__(self, mj: Any, size: float) -> None:
        self.mj = mj = copy.copy(mj)
        mj.vis.global_.offwidth = mj.vis.global_.offheight = MOST_PIXELS
        mj.vis.global_.fovy, mj.vis.quality.shadowsize, mj.vis.quality.offsamples = FIELD_OF_VIEW, 1024, 4
        mj.stat.extent, mj.vis.map.shadowclip, mj.vis.map.znear, mj.vis.map.zfar = size, 1.5, 0.05, 50
        mj.vis.headlight.active, mj.light_active = 1, 0
        mj.vis.headlight.ambient, mj.vis.headlight.diffuse, mj.vis.headlight.specular = (
            [0.35] * 3,
            [0.35] * 3,
            [0.1] * 3,
        )
        mj.mat_reflectance = 0  # Without a GPU, a reflection takes as long as the picture.
        _thin_meshes(mj, DETAIL * size)
        _paint_plain_geoms(mj)
        self.size, self.data, self.options = size, mujoco.MjData(mj), mujoco.MjvOption()
        self.options.sitegroup = 0
        if not self.options.geomgroup[mj.geom_group[mj.geom_bodyid > 0].clip(0, 5)].any():  # It has no looks.
            self.options.geomgroup = 1
        self.scene = mujoco.MjvScene(mj, 2 * mj.ngeom + 2000)
        _gl_context().make_current()
        self.context = mujoco.MjrContext(mj, mujoco.mjtFontScale.mjFONTSCALE_100)

    def picture(self, qpos: Any, focus: np.ndarray, pixels: int, marker: Any = None, ghost: Any = None) -> np.ndarray:
        """[pixels, pixels, 3] bytes, but at most MOST_PIXELS. `marker` is a point, and `ghost` another qpos."""
        camera, pixels = mujoco.MjvCamera(), min(pixels, MOST_PIXELS)
        camera.lookat, camera.distance = focus, 3 * self.size
        camera.azimuth, camera.elevation = np.degrees([np.arctan2(AHEAD[1], AHEAD[0]), np.arcsin(AHEAD[2])])
        self._pose(qpos)
        mujoco.mjv_updateScene(self.mj, self.data, self.options, None, camera, mujoco.mjtCatBit.mjCAT_ALL, self.scene)
        self._add_light(focus)
        self._add_tiles(focus)
        if marker is not None:
            self._add(mujoco.mjtGeom.mjGEOM_SPHERE, [0.025 * self.size] * 3, marker, MARKER)
        if ghost is not None:
            self._add_ghost(ghost)

        frame, colours = mujoco.MjrRect(0, 0, pixels, pixels), np.empty((pixels, pixels, 3), np.uint8)
        _gl_context().make_current()
        mujoco.mjr_setBuffer(mujoco.mjtFramebuffer.mjFB_OFFSCREEN, self.context)
        mujoco.mjr_render(frame, self.scene, self.context)
        mujoco.mjr_readPixels(colours, depths := np.empty((pixels, pixels), np.float32), frame, self.context)
        if int(mujoco.mjtTexture.mjTEXTURE_SKYBOX) not in self.mj.tex_type:
            colours[(depths == 1) | np.roll(depths == 1, -1, 0)] = SKY  # With the horizon's blurred row.
        return colours[::-1]

    def _pose(self, qpos: Any) -> None:
        self.data.qpos = qpos
        mujoco.mj_fwdKinematics(self.mj, self.data)

    def _add(self, kind: Any, size: Any, position: Any, colour: Any) -> None:
        numbers = np.array(size, float), np.array(position, float), np.eye(3).ravel(), np.array(colour, np.float32)
        mujoco.mjv_initGeom(self.scene.geoms[self.scene.ngeom], kind, *numbers)
        self.scene.ngeom += 1

    def _add_light(self, focus: np.ndarray) -> None:
        light, direction = self.scene.lights[self.scene.nlight], np.array([0.3, 0.4, -1])
        light.type, light.castshadow, light.headlight = mujoco.mjtLightType.mjLIGHT_DIRECTIONAL, 1, 0
        light.pos, light.dir, light.diffuse = focus - 2 * self.size * direction, direction, [0.5] * 3
        self.scene.nlight += 1

    def _add_tiles(self, focus: np.ndarray) -> None:
        """A floor without a pattern would not show that the robot moves."""
        floors = np.flatnonzero(self.mj.geom_type == int(mujoco.mjtGeom.mjGEOM_PLANE))
        if len(floors) != 1 or self.mj.geom_matid[floors[0]] >= 0 or self.data.geom_xmat[floors[0], 8] < 1:
            return
        side, height = self.size / 2, self.data.geom_xpos[floors[0], 2]
        x, y = np.floor(focus[:2] / side).astype(int)
        for cell in itertools.product(range(x - 14, x + 8), range(y - 4, y + 18)):
            middle = [*(np.add(cell, 0.5) * side), height]
            self._add(mujoco.mjtGeom.mjGEOM_BOX, [side / 2, side / 2, side / 500], middle, TILES[sum(cell) % 2])

    def _add_ghost(self, qpos: Any) -> None:
        first = self.scene.ngeom
        self._pose(qpos)
        mujoco.mjv_addGeoms(
            self.mj, self.data, self.options, mujoco.MjvPerturb(), mujoco.mjtCatBit.mjCAT_DYNAMIC, self.scene
        )
        for geom in self.scene.geoms[first : self.scene.ngeom]:
            geom.rgba, geom.matid, geom.category = GHOST, -1, mujoco.mjtCatBit.mjCAT_DECOR  # Decor casts no shadow.
