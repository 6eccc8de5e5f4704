import csv
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from made_up_runs import HOSTILE, store, tables_of

from apg_bench.report import formats, statistics
from apg_bench.report.loading import load
from apg_bench.report.tables import all_tables
from apg_bench.report.writing import write_report


def test_hand_computed_tables(tmp_path):
    for seed, returns in enumerate([[-50, -9, 1], [-50, -20, 3]]):
        store(tmp_path / f"apg{seed}", returns, seed=seed)
    for seed, returns in enumerate([[-50, -40, -30], [-50, -30, -20]]):
        store(tmp_path / f"ppo{seed}", returns, "algo=ppo", seed=seed)
    tables = tables_of(tmp_path)
    assert tables["Final results"][0][1:6] == ["APG", "2", "2.00 ± 1.41", "2.00 ± 1.41", "100.0 ± 0.0"]
    assert tables["Interquartile means"][0][3] == "2.00" and "Probability of improvement" not in tables
    apg, ppo = tables["Cost of reaching the paper's thresholds"]
    assert apg[3:8] == ["2 of 2", "< 150", "< 15", "< 1.50", "> 1.33x / > 1.33x / > 1.33x"]
    assert ppo[3:5] == ["0 of 2", "not reached in 200"]

    store(tmp_path / "apg2", [-50, -9, 2], seed=2)
    store(tmp_path / "ppo2", [-50, -9, 1.5], "algo=ppo", seed=2)
    tables = tables_of(tmp_path)
    assert tables["Interquartile means"][0][3] == "2.00"
    assert tables["Probability of improvement"][0][1:5] == ["APG", "PPO", "3 and 3", "0.89"]

    for seed, final in (3, 2), (4, 50):
        store(tmp_path / f"apg{seed}", [-50, -9, final], seed=seed)
    assert tables_of(tmp_path)["Interquartile means"][0][3] == "2.33 [1.33, 34.33]"


def test_a_seed_has_reached_a_threshold_if_its_final_score_has(tmp_path):
    store(tmp_path / "fell", [-50, -20, -9, -30])
    store(tmp_path / "stayed", [-50, -20, -9, -8], seed=1)
    store(tmp_path / "only_at_the_end", [-50, -20, -20, -11], seed=2, final=-9)
    (row,) = tables_of(tmp_path)["Cost of reaching the paper's thresholds"]
    assert row[3:5] == ["2 of 3 (1 fell back)", "> 267"]


def test_a_threshold_that_was_passed_at_the_first_evaluation_gives_a_bound(tmp_path):
    store(tmp_path / "apg", [-50, -9, 1])
    store(tmp_path / "ppo", [-50, -40, -5], "algo=ppo")
    apg, _ = tables_of(tmp_path)["Cost of reaching the paper's thresholds"]
    assert apg[4] == "< 100" and apg[7].startswith("> 2.00x")


def test_statistics():
    assert statistics.interquartile_mean(np.array([100, 1, 2, 3, 4, 5, 6, -100])) == 3.5
    assert statistics.probability_of_improvement(np.array([1, 2, 3]), np.array([2, 2])) == 0.5
    reached, censored = statistics.Cost(10, 2, 2), statistics.Cost(40, 1, 2)
    pairs = (reached, reached), (reached, censored), (censored, censored)
    assert [statistics.speed_up(*pair) for pair in pairs] == ["1.00x", "< 0.25x", "unknown"]


def test_only_seeds_are_pooled_and_nothing_is_dropped_silently(tmp_path):
    store(tmp_path / "a", [0, 1])
    store(tmp_path / "b", [0, 1], "threads=2", "logger=none", seed=1)
    store(tmp_path / "c", [0, 1], "adam.eps=1e-3", seed=2)
    store(tmp_path / "d", [0, 1], "env.mass=3", seed=3)
    store(tmp_path / "ppo", [0, 1], "algo=ppo")
    store(tmp_path / "ppo_again", [0, 1], "algo=ppo", "seg=5")
    for name, status in (("failed", "failed"), ("killed", "running"), ("torn", "completed"), ("cut", "completed")):
        store(tmp_path / name, [0, 1], seed=9, status=status)
    (tmp_path / "torn/result.json").write_text("{")
    (tmp_path / "cut/metrics.jsonl").write_text("")
    results = load([tmp_path, tmp_path / "a"])
    assert [(group.task, group.method, len(group.runs)) for group in results.groups] == [
        ("PointMassNavigate env.mass=1", "APG", 2),
        ("PointMassNavigate env.mass=1", "APG adam.eps=0.001", 1),
        ("PointMassNavigate env.mass=1", "PPO", 1),
        ("PointMassNavigate env.mass=3", "APG", 1),
    ]
    reasons = {path.rpartition("/")[2]: reason for path, reason in results.left_out}
    assert reasons.keys() == {"failed", "killed", "torn", "cut", "ppo_again"}
    assert reasons["killed"] == "killed" and "damaged" in reasons["torn"] and "repeats" in reasons["ppo_again"]


def test_no_runs(cli, tmp_path):
    assert "holds no runs" in cli("report", tmp_path).err
    assert "is not a folder" in cli("report", "nowhere").err


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    root = tmp_path_factory.mktemp("hostile")
    for bootstrap in "mc", "critic":
        for seg in 5, 10:
            store(root / f"{bootstrap}{seg}", [-3, seg], f"bootstrap={bootstrap}", f"seg={seg}", name=HOSTILE)
    store(root / "100% _odd_ {name}", [0], status="failed")
    results = load([root])
    write_report(results, all_tables(results, 0.9, None), root / "report")
    return root / "report"


def test_figures_csv_and_markdown(report):
    names = ("curves_env_steps", "curves_grad_steps", "curves_seconds", "ablation_bootstrap", "ablation_segment")
    assert {path.name for path in report.glob("figures/*")} == {f"{n}.{kind}" for n in names for kind in ("png", "pdf")}
    with (report / "runs.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["task"] == "'" + HOSTILE
    assert formats.markdown_text("a|b <i> *c* x_y") == r"a\|b \<i> \*c\* x_y"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(report):
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"], cwd=report, capture_output=True
    )
    assert run.returncode == 0, run.stdout[-1500:]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_page_stands_alone_in_a_browser(report, tmp_path):
    probe = """<script>onload = () => document.body.dataset.images =
        [...document.images].filter(image => image.naturalWidth).length</script>"""
    (page := tmp_path / "page.html").write_text(
        (report / "report.html").read_text(encoding="utf-8") + probe, encoding="utf-8"
    )
    offline = (
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path}",
    )
    command = ["chromium", "--headless", "--no-sandbox", "--disable-gpu", *offline, "--dump-dom", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert 'data-images="5"' in dom and "<title>apg-bench report</title>" in dom and "&lt;script&gt;" in dom


def test_reporting_needs_no_torch(tmp_path):
    store(tmp_path / "run", [0, 1])
    script = """if True:
        import sys
        from apg_bench.cli.main import run_command
        assert [run_command([command, "run"]) for command in ("report", "status")] == [0, 0]
        assert "torch" not in sys.modules"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def test_scores_across_a_suite(tmp_path):
    """APG is the best on each task, and scores 1. PPO's seeds score 0.2 and 0.4, 0.5 and 0.5, and 0 and 1."""
    for task, finals in {"a": (2, 4), "b": (5, 5), "c": (0, 10)}.items():
        for seed, final in enumerate(finals):
            store(tmp_path / f"apg{task}{seed}", [-10, 0], seed=seed, name=task)
            store(tmp_path / f"ppo{task}{seed}", [-10, final - 10], "algo=ppo", seed=seed, name=task)
    apg, ppo = tables_of(tmp_path)["Across tasks"]
    assert apg[:5] == ["APG", "3", "6", "1.000", "1.000"] and ppo[3] == "0.433"


def test_the_interval_across_a_suite_has_the_width_of_the_standard_error(tmp_path):
    """Each of twelve tasks has seeds that score 0 and 2, so the mean's standard error is 1 / sqrt(12)."""
    for task in range(12):
        for seed in 0, 1:
            store(tmp_path / f"{task}-{seed}", [0, 2 * seed], seed=seed, name=f"task{task}")
    mean, low, high = map(float, re.findall(r"[\d.]+", tables_of(tmp_path)["Across tasks"][0][3]))
    assert mean == 1 and (high - low) / 2 == pytest.approx(1.96 / 12**0.5, rel=0.15)
