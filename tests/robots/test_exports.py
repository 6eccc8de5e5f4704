"""An export lasts, and harms nothing that is in its folder."""

import json
import re
import runpy
import shutil
import subprocess
import sys

import mujoco
import numpy as np
import onnx
import pytest
import trimesh
from helpers import DATA
from model_files import changed
from urdfs import dog, fixed, saved

import apg_bench
from apg_bench.analysis import controller as controller_module
from apg_bench.analysis.scene_files import scene_xml
from apg_bench.assets import play_walk as player
from apg_bench.assets.play_servos import read_imu
from apg_bench.paths import PACKAGE

TINY = {"env.horizon": 4, "env.simulator": "mujoco", "eval.episodes": 2, "eval.curve_episodes": 1, "eval.points": 1}
TINY |= {"algo": "ppo", "algo.rollout_steps": 4, "num_envs": 4, "total_steps": 16, "logger": "none"}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """Of a dog with mesh feet, and an IMU that is turned a quarter to the left. Its files are gone afterwards."""
    from apg_bench.cli.main import run_command

    folder = tmp_path_factory.mktemp("secret")
    text = dog(foot='<mesh filename="package://dog/foot.stl"/>', more=fixed("imu_link", rpy=(0, 0, np.pi / 2)))
    path = saved(text, folder / "dog")
    trimesh.creation.icosphere(1, 0.025).export(folder / "dog/foot.stl")
    apg_bench.train(TINY | {"env.model": path}, env="walk", directory=folder / "run")
    assert run_command(["export", str(folder / "run")]) == 0
    shutil.rmtree(folder / "dog")
    return folder / "run/export"


def test_the_xml_stands_alone_and_is_the_compiled_model(exported):
    text, compiled = (
        mujoco.MjModel.from_xml_path(str(exported / "model.xml")),
        mujoco.MjModel.from_binary_path(str(exported / "model.mjb")),
    )
    for name in "body_mass", "dof_M0", "mesh_vert", "jnt_range", "geom_contype", "actuator_gainprm", "numeric_data":
        np.testing.assert_allclose(getattr(text, name), getattr(compiled, name), rtol=1e-4, atol=1e-7, err_msg=name)
    assert "secret" not in (exported / "model.xml").read_text()


@pytest.mark.parametrize("name", ["policy.onnx", "controller.onnx"])
def test_the_onnx_files_are_of_a_version_that_old_runtimes_read(exported, name):
    onnx.checker.check_model(model := onnx.load(exported / name), full_check=True)
    assert model.ir_version <= 8 and max(each.version for each in model.opset_import) <= 18


def test_the_script_reads_the_imu_in_its_own_frame_and_turns_that(exported):
    model, controller = (
        mujoco.MjModel.from_xml_path(str(exported / "model.xml")),
        player.Controller(exported / "controller.onnx"),
    )
    (data := mujoco.MjData(model)).qvel[3] = 1
    data.qpos[3:7] = np.cos(0.15), np.sin(0.15), 0, 0  # It rolls by 0.3 rad.
    gyro, gravity = read_imu(model, data, controller.about).values()
    assert [*gyro, *gravity] == pytest.approx([0, -1, 0, -np.sin(0.3), 0, -np.cos(0.3)], abs=1e-5)
    assert controller.about["imu"]["rotation"] @ gyro == pytest.approx([1, 0, 0], abs=1e-5)


def test_the_script_plays_another_file_of_the_robot_or_says_what_it_lacks(exported):
    def played(old, new):
        (other := exported / "other.xml").write_text((exported / "model.xml").read_text().replace(old, new))
        return subprocess.run(
            [sys.executable, exported / "play.py", other, "--episodes=1"], capture_output=True, text=True
        )

    assert json.loads(played('"fl_shin"', '"calf"').stdout) == json.loads(played('"trunk"', '"base_link"').stdout)
    assert "has no joint fl_knee" in played("fl_knee", "knee").stderr


def test_an_edited_script_and_a_users_own_model_are_kept(cli, tmp_path):
    export = shutil.copytree(DATA / "eedc99c/fly", tmp_path / "run") / "export"
    export.mkdir()
    (export / "play.py").write_text("# my loop")
    assert "was kept. The new one is play_2.py" in cli("export", "run").err
    assert (export / "play.py").read_text() == "# my loop" and "def fly(" in (export / "play_2.py").read_text()
    (tmp_path / "model.xml").write_text("<mujoco/>")
    assert cli("export", "run", "-o", tmp_path).code == 2 and (tmp_path / "model.xml").read_text() == "<mujoco/>"


def test_the_script_scores_by_the_runs_own_tolerance_on_a_drone_that_is_drawn_upside_down(cli, tmp_path):
    """Untrained, it hovers where it starts, which is within 2 m."""
    path = changed(
        "drone.xml", tmp_path, "<freejoint/>", '<freejoint/><frame quat="0 1 0 0">', "</body>", "</frame></body>"
    )
    keys = {"env.model": path, "env.tolerance": 2.5, "env.start_tilt": 0, "env.start_speed": 0, "env.horizon": 20}
    apg_bench.train(TINY | keys, env="fly", directory="run")
    assert cli("export", "run").code == 0
    assert json.loads(subprocess.check_output([sys.executable, "run/export/play.py", "--episodes=5"]))["success"] == 1


@pytest.mark.parametrize("env", ["walk", "fly", "pick"])
def test_the_xml_has_no_attribute_that_mujoco_3_3_refuses_and_means_the_same(tmp_path, env):
    task = apg_bench.make_task(env)
    text = scene_xml(task.models.scene_spec(), tmp_path).decode()
    assert not re.search(r" input=| colorspace=|<light [^>]*type=", text)
    written = mujoco.MjModel.from_xml_string(text)
    for name in "light_type", "actuator_gainprm", "actuator_biasprm", "actuator_ctrlrange", "actuator_ctrlnum":
        np.testing.assert_allclose(getattr(written, name), getattr(task.scene(), name), rtol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", ["walk", "fly", "pick", "reach", "task"])
def test_the_script_says_plainly_that_a_model_does_not_load(tmp_path, monkeypatch, capsys, name):
    monkeypatch.setattr(sys, "argv", ["play.py", saved("<mujoco><new/></mujoco>", tmp_path, "new.xml")])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(PACKAGE / f"assets/play_{name}.py"), run_name="__main__")
    assert f"MuJoCo {mujoco.__version__} cannot load" in capsys.readouterr().err


def test_an_edited_model_is_kept_and_one_from_another_export_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(controller_module, "write_controller", lambda *_: None)  # The slow part.

    def exported_model(env):
        return controller_module.export_controller(apg_bench.make_task(env), None, tmp_path)[-1]

    assert exported_model("walk") == exported_model("fly") == tmp_path / "model.xml"
    text = (model := tmp_path / "model.xml").read_text()
    model.write_text(edited := text.replace("<worldbody>", '<worldbody><site name="mine"/>'))
    assert exported_model("fly") == tmp_path / "model_2.xml" and "knee" not in text
    assert model.read_text() == edited and (tmp_path / "model_2.xml").read_text() == text
