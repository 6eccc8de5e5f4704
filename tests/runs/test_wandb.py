"""With the real client. Its server address is always a loopback socket that the test owns."""

import json
import socket
import struct

import pytest
from helpers import QUICK, start, untimed_metrics, wait_for

from apg_bench.runs.directory import RunDirectory


@pytest.fixture
def environment(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:  # It accepts connections and never answers.
        home = {f"WANDB_{name}_DIR": str(tmp_path / "home") for name in ("CONFIG", "CACHE", "DATA")}
        yield home | {
            "WANDB_BASE_URL": f"http://127.0.0.1:{silent.getsockname()[1]}",
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_API_KEY": "",
            "NETRC": str(tmp_path / "netrc"),
        }


def records(run, kind):
    """From the offline files: blocks of 32 KiB, of chunks with seven-byte headers, as in LevelDB's log."""
    from wandb.proto.wandb_internal_pb2 import Record

    found = []
    for path in sorted(run.glob("wandb/offline-run-*/*.wandb")):
        data, position, payload = path.read_bytes(), 7, b""
        while position + 7 <= len(data):
            if (left := -position % 32768) and left < 7:
                position += left
                continue
            _, length, part = struct.unpack_from("<IHB", data, position)
            payload, position = payload + data[position + 7 : position + 7 + length], position + 7 + length
            if part in (1, 4):
                found, payload = [*found, Record.FromString(payload)], b""
    return [getattr(record, kind) for record in found if record.HasField(kind)]


def test_one_offline_run_a_job_that_continues_after_a_stop(tmp_path, environment):
    arguments = (
        "-m",
        "seg=5,10",
        *QUICK,
        "total_steps=3e5",
        "logger=wandb",
        "logger.mode=offline",
        "logger.tags=[one,two]",
        "hydra.sweep.dir=grid",
    )
    first, second = tmp_path / "grid/seg-5", tmp_path / "grid/seg-10"
    environment |= {"WANDB_PROJECT": "mine", "WANDB_NOTES": "a note", "WANDB_TAGS": "unused"}
    process = start("train", *arguments, env=environment)
    wait_for(lambda: (first / "metrics.jsonl").exists() and b"train" in (first / "metrics.jsonl").read_bytes(), process)
    process.terminate()
    process.communicate()
    resumed = start("resume", "grid", env=environment)
    output = resumed.communicate()[0]
    assert resumed.returncode == 0 and "wandb:" not in output, output

    (before, after), (other,) = records(first, "run"), records(second, "run")
    assert before.run_id == after.run_id != other.run_id
    assert (other.project, other.notes, list(other.tags), other.display_name) == (
        "mine",
        "a note",
        ["one", "two"],
        "seg-10",
    )
    assert after.resume  # What `wandb sync` reads, to continue the run and not to start another.
    assert before.run_group == other.run_group and other.run_group.startswith("grid-")
    assert {item.key: item.value_json for item in other.config.update}["seg"] == "10"
    axes = {metric.glob_name: metric.step_metric for metric in records(second, "metric")}
    assert (axes["eval/*"], axes["by_grad_steps/*"]) == ("env_steps", "grad_steps")
    history = [
        {"".join(item.nested_key) or item.key: json.loads(item.value_json) for item in row.item}
        for row in records(first, "history")
    ]
    assert [row["env_steps"] for row in history] == [row["env_steps"] for row in untimed_metrics(first)]
    assert history[-1]["final/return"] == RunDirectory(first).result()["eval"]["return"]


@pytest.mark.parametrize("key", ["", "0" * 40], ids=["no login", "no answer"])
def test_training_goes_on_without_a_login_or_a_network(tmp_path, environment, key):
    arguments = *QUICK, "logger=wandb", "logger.timeout_seconds=3", "hydra.run.dir=run"
    process = start("train", *arguments, env=environment | {"WANDB_API_KEY": key})
    output = process.communicate(timeout=200)[0]
    assert process.returncode == 0 and "W&B is offline" in output, output
    assert len(records(tmp_path / "run", "history")) == len(untimed_metrics(tmp_path / "run"))


def test_an_extended_run_logs_no_step_that_its_first_part_used(tmp_path, environment):
    first = "train", *QUICK, "logger=wandb", "logger.mode=offline", "hydra.run.dir=run"
    for arguments in first, ("resume", "run", "total_steps=12800"):
        (process := start(*arguments, env=environment)).communicate()
        assert process.returncode == 0
    steps = [row.step.num for row in records(tmp_path / "run", "history")]
    assert steps == sorted(set(steps)) and len(steps) == len(untimed_metrics(tmp_path / "run")) + 1
