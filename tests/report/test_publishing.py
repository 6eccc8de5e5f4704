"""Style files, the default figures, and the table for a paper."""

import shutil
import subprocess

import pandas as pd
import pytest
from helpers import ROOT, config
from made_up_runs import HOSTILE, store, tables_of
from matplotlib.colors import to_hex

import apg_bench
from apg_bench.config.fields import flatten
from apg_bench.config.paper_settings import empty_preset_warning, untuned_warning
from apg_bench.report import style
from apg_bench.report.arranging import arranged
from apg_bench.report.figures import all_figures
from apg_bench.report.formats import is_printable, latex_text
from apg_bench.report.labels import label_settings
from apg_bench.report.loading import load
from apg_bench.report.style_file import Layout
from apg_bench.report.summary_tex import summary_tabular


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    for seed in range(3):
        for task, shift in ("point_mass_navigate", 0), ("push_t", -100):
            store(root / f"{task}-a{seed}", [-150, shift + seed], f"env={task}", "seg=5", seed=seed)
            store(root / f"{task}-b{seed}", [-150, shift + 10 + seed], f"env={task}", "seg=10", seed=seed)
            store(root / f"{task}-p{seed}", [-150] * 9 + [shift + 5], f"env={task}", "algo=ppo", seed=seed)
    return root


def figures_of(results):
    with style.drawing():
        return {name: figure for name, _, figure in all_figures(results)}


def test_no_panel_is_empty_or_repeated(runs):
    """The held return is the return, and nothing succeeds on PushT."""
    panels = figures_of(load([runs]))["curves_env_steps"].axes
    assert [(axes.get_title(), axes.get_ylabel()) for axes in panels] == [
        ("PointMassNavigate", "Return"),
        ("PointMassNavigate", "Success (%)"),
        ("PushT", "Return"),
    ]


def test_a_tasks_panels_stay_in_its_column(runs, tmp_path):
    store(tmp_path / "third", [-5, 5], "env=franka_reach")
    panels = figures_of(load([runs, tmp_path]))["curves_env_steps"].axes
    found = [(axes.get_subplotspec().num1, axes.get_title() or axes.get_ylabel()) for axes in panels]
    assert found == [(0, "PointMassNavigate"), (1, "PushT"), (2, "FrankaReach"), (3, "Success (%)"), (5, "Success (%)")]


def test_an_axis_is_logarithmic_where_one_method_goes_much_further(runs):
    assert figures_of(load([runs]))["curves_grad_steps"].axes[0].get_xscale() == "log"
    assert figures_of(load(list(runs.glob("push_t-[ab]*"))))["curves_grad_steps"].axes[0].get_xscale() == "linear"


def test_lines_differ_without_their_colours():
    styles = style.line_styles((str(index), "apg") for index in range(35))
    assert len({(each["linestyle"], each["marker"]) for each in styles.values()}) == 35


def test_a_method_that_the_paper_lacks_is_not_named_after_it():
    methods = ("auto", "paper"), ("ppo", "paper"), ("ppo", "general"), ("shac", "paper")
    settings = [{"env.name": "push_t", "algo.name": algo, "preset": preset} for algo, preset in methods]
    assert [method for _, method, _ in label_settings(settings)] == ["AUTO", "PPO paper", "PPO general", "SHAC"]


def test_a_style_sets_labels_order_colours_metrics_tasks_and_width(runs):
    layout = Layout(
        labels={"apg": "Ours", "APG seg=5": "Short", "push_t": "Pushing", "return": "Score", "nobody": "X"},
        order=["ppo", "APG seg=10"],
        colours={"ppo": "red", "Short": "#123456"},
        metrics=["return"],
        tasks=["push_t"],
        width="one_column",
    )
    results = arranged(load([runs]), layout)
    figure = figures_of(results)["curves_env_steps"]
    (axes,) = figure.axes
    assert (axes.get_title(), axes.get_ylabel(), figure.get_figwidth()) == ("Pushing", "Score", 3.25)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["PPO", "Ours seg=10", "Short"]
    assert [to_hex(line.get_color()) for line in axes.get_lines()][::2] == ["#ff0000", "#123456"]
    assert set(results.runs["method"]) == set(results.curves["method"]) == {"PPO", "Ours seg=10", "Short"}
    assert [text for _, text in results.warnings] == ["Its `labels` has nobody, which names nothing in this report."]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lables: {}", "labels"),
        ("colours:\n  ppo: #ff0000\n", "in quotes"),
        ("width: wide", "width"),
        ("width: 600", "inches"),
        ("metrics: [retrun]", "held_return"),
        ("tasks: [ant]", "PushT"),
        ("methods: [sac]", "PPO"),
        ("metrics: [seed]", "held_return"),
        ("colours: {ppo: #ff0000}", "in quotes"),
        ("labels: {APG seg=5: A, APG seg=10: A}", "2 different settings"),
    ],
)
def test_a_bad_style_is_refused(cli, runs, tmp_path, text, message):
    (tmp_path / "style.yaml").write_text(text)
    assert message in cli("report", runs, "--style", tmp_path / "style.yaml", "-o", tmp_path / "out").err
    assert not (tmp_path / "out").exists()


def test_the_summary_has_the_best_in_bold(runs):
    caption, *lines = summary_tabular(load([runs]), "return").splitlines()
    rows = [line for line in lines if "&" in line]
    assert "of 3 seeds. The highest mean is in bold" in caption
    assert rows[0] == r"Task & APG seg=5 & APG seg=10 & PPO \\"
    assert rows[1] == r"PointMassNavigate & 1.0 $\pm$ 1.0 & \textbf{11.0 $\pm$ 1.0} & 5.0 $\pm$ 0.0 \\"
    lowest = arranged(load([runs]), Layout(lower_is_better=["return"]))
    assert r"PushT & \textbf{$-$99.0 $\pm$ 1.0}" in summary_tabular(lowest, "return")


def test_the_summary_makes_no_winner_out_of_noise(tmp_path):
    for seed, shift in enumerate((-0.05, 0, 0.05)):
        store(tmp_path / f"a{seed}", [-9, shift - 4.6348], seed=seed)
        store(tmp_path / f"p{seed}", [-9, shift - 4.6347], "algo=ppo", seed=seed)
    assert summary_tabular(load([tmp_path]), "return").count(r"\textbf{$-$4.63 $\pm$ 0.05}") == 2


def compiled(folder, latex):
    """pdfLaTeX's log of a two-column paper, whose columns are 3.25 inches wide."""
    preamble = r"\documentclass[twocolumn]{article}\setlength{\textwidth}{6.75in}\setlength{\columnsep}{0.25in}"
    (folder / "part.tex").write_text(latex, encoding="utf-8")
    body = r"\begin{table}\centering\input{part}\end{table}"
    (folder / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    run = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=folder, capture_output=True, input=b"")
    assert run.returncode == 0, run.stdout[-1500:]
    return (folder / "paper.log").read_text(errors="replace")


needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


@needs_latex
def test_the_summary_compiles_in_a_two_column_paper(runs, tmp_path):
    results = arranged(load([runs]), Layout(labels={"ppo": HOSTILE, "push_t": f"[{HOSTILE}"}))
    assert "Output written" in compiled(tmp_path, summary_tabular(results, "return"))


@needs_latex
def test_the_summary_fits_the_styles_width(runs, tmp_path):
    assert "Overfull" in compiled(tmp_path, summary_tabular(load([runs]), "return"))
    narrow = summary_tabular(arranged(load([runs]), Layout(width="one_column")), "return")
    assert "Overfull" not in compiled(tmp_path, narrow) and r"Method & PointMassNavigate & PushT \\" in narrow


@needs_latex
def test_latex_prints_greek_symbols_and_accents(tmp_path):
    assert latex_text("λ=2Δ² Łódź 大") == r"$\lambda$=2$\Delta$$^2$ Łódź (U+5927)"
    printable = " ".join(filter(is_printable, map(chr, range(0x2300))))
    assert "Missing character" not in compiled(tmp_path, latex_text(printable))


def test_a_style_selects_methods_names_keys_and_keeps_colours_apart(runs):
    layout = Layout(
        labels={"seg": "L", "push_t": "$x$ 大"}, methods=["apg"], colours={"apg": "#6400c8", "push_t": "red"}
    )
    results = arranged(load([runs]), layout)
    figure = figures_of(results)["curves_env_steps"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["APG L=5", "APG L=10"]
    assert [to_hex(line.get_color()) for line in figure.axes[0].get_lines()] == ["#6400c8", "#3c0078"]
    unmatched, maths, lacking = (text for _, text in results.warnings)
    assert "`colours` has push_t" in unmatched and "as typed" in maths and "lack 大" in lacking
    taken = style.line_styles([("A", "ppo"), ("B", "shac")], {"A": style.ALGO_COLOURS["shac"]})
    assert taken["A"]["color"] != taken["B"]["color"]


def test_a_logarithmic_time_axis_begins_with_training(runs):
    results = load([runs])
    for group in results.groups:
        group.curves = group.curves.assign(seconds=group.curves["seconds"] + 4e-5)
    axes = figures_of(results)["curves_seconds"].axes[0]
    assert axes.get_xscale() == "log" and axes.get_xlim()[0] > 0.5


def test_a_new_report_leaves_no_stale_summary(cli, runs, tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables/summary_success_rate.tex").write_text("old numbers")
    cli("report", runs / "push_t-a0", "-o", tmp_path)
    assert r"PushT & \textbf{0.00}" in (tmp_path / "tables/summary_success_rate.tex").read_text()


def test_a_report_names_the_files_that_it_did_not_write_and_a_table_that_is_too_wide(cli, runs, tmp_path):
    assert "Warning:" not in cli("report", runs, "-o", tmp_path).out
    (tmp_path / "style.yaml").write_text(f"width: 2\nlabels: {{apg: {'W' * 30}}}")
    printed = cli("report", runs / "push_t-a0", "-o", tmp_path, "--style", tmp_path / "style.yaml").out
    stale = printed.partition("not of this report")[2]
    assert "tables/ablations.tex" in stale and "final_results" not in stale and "summary.tex: It is wider" in printed


@pytest.mark.parametrize(("budgets", "warns"), [([8], True), ([1], False), ([1, 8], False)])
def test_unequal_budgets_are_named_unless_one_is_shared(tmp_path, budgets, warns):
    store(tmp_path / "ppo", [0, 1], "algo=ppo")
    for points in budgets:
        store(tmp_path / f"apg{points}", [0] + [2] * points, f"total_steps={points}e5")
    assert ("unequal numbers of env steps" in str(tables_of(tmp_path).get("Warnings"))) == warns
    assert ("unequal numbers of env steps" in summary_tabular(load([tmp_path]), "return")) == warns


def test_methods_with_their_own_shaping_are_compared_on_one_task(tmp_path):
    for algo, shaping in ("ppo", 1), ("shac", 2):
        store(tmp_path / algo, [0, 1], "env=hopper", f"algo={algo}", f"env.shaping={shaping}")
    assert list(load([tmp_path]).by_task()) == ["hopper"]


def test_a_style_may_name_a_value_that_the_report_leaves_out(tmp_path):
    for name, seg in zip("abc", (10, 25, 5), strict=True):
        store(tmp_path / name, [0, 1], "env=cartpole_swingup", f"seg={seg}")
    store(tmp_path / "d", [0, 1], "env=push_t", "seg=10")
    results = load([tmp_path])
    assert [group.method for group in results.groups] == ["APG seg=5", "APG", "APG seg=25", "APG"]
    chosen = arranged(results, Layout(methods=["apg seg=10"], labels={"APG seg=10": "Ours"}))
    assert [(group.method, group.setting["seg"]) for group in chosen.groups] == [("Ours", 10)] * 2
    assert [place for place, _ in chosen.warnings] == [str(tmp_path / "a")]  # Not the hidden runs'.


def test_a_users_keys_and_logged_metrics_are_reported(cli, tmp_path):
    settings = {"total_steps": 4096, "eval.points": 2, "eval.episodes": 8, "eval.curve_episodes": 8, "logger": "none"}
    apg_bench.train(settings, algo="clipped_actions", config_dir=ROOT / "examples", directory=tmp_path / "run")
    (tmp_path / "style.yaml").write_text("metrics: [return, gradient_variance]")
    cli("report", tmp_path / "run", "--style", tmp_path / "style.yaml")
    runs, curves = (pd.read_csv(tmp_path / f"run/report/{name}.csv") for name in ("runs", "curves"))
    assert runs["algo.ratio"][0] == 2 and runs["train/gradient_variance"][0] > 0
    assert curves["train/gradient_variance"].iloc[-1] == runs["train/gradient_variance"][0]
    tables = tables_of(tmp_path / "run")
    assert "algo.ratio=2" in tables["Config differences"][0][2]
    assert "train/gradient_variance" in [row[2] for row in tables["Training metrics"]]
    assert (tmp_path / "run/report/tables/summary_train_gradient_variance.tex").exists()


@pytest.mark.parametrize(
    ("overrides", "advice"),
    [
        ("env=cartpole_swingup algo=ppo", "preset=general"),
        ("env=cartpole_swingup algo=ppo num_envs=64", "preset=general"),
        ("env=cartpole_swingup algo=apg", "preset=tuned"),
        ("env=cartpole_swingup algo=ppo preset=general", None),
        ("env=cartpole_swingup algo=apg preset=tuned", None),
        ("env=cartpole_swingup algo=ppo lr=3e-4", "preset=tuned"),
        ("env=cartpole_swingup algo=ppo lr=1e-3 num_envs=16", None),
        ("env=cartpole_swingup algo=apg lr=1e-3", None),
        ("env=cartpole_swingup algo=shac", None),
        ("env=push_t algo=ppo", None),
    ],
)
def test_the_papers_settings_on_another_task_are_named(overrides, advice):
    warning = untuned_warning(flatten(config(*overrides.split()).to_dict()))
    assert warning is None if advice is None else advice in warning and "search.trials" in warning


def test_a_run_and_a_report_name_an_untuned_opponent(tmp_path):
    settings = {"total_steps": 1000, "eval.points": 1, "eval.episodes": 8, "eval.curve_episodes": 8, "logger": "none"}
    run = apg_bench.train(settings, env="cartpole_swingup", algo="ppo", directory=tmp_path / "real")
    assert "preset=general" in " ".join(run.result["warnings"])
    for seed in range(3):
        store(tmp_path / f"old/p{seed}", [0, 1], "env=cartpole_swingup", "algo=ppo", seed=seed)
        store(tmp_path / f"old/s{seed}", [0, 2], "env=cartpole_swingup", "algo=shac", seed=seed)
    tables = tables_of(tmp_path / "old")
    assert "preset=general" in tables["Warnings"][0][0]
    assert tables["Probability of improvement"][0][1:3] == ["PPO (untuned: the paper's settings)", "SHAC"]
    for seed in range(3):
        store(tmp_path / f"old/g{seed}", [0, 1], "env=cartpole_swingup", "algo=ppo", "preset=general", seed=seed)
    costs = tables_of(tmp_path / "old")["Cost of reaching 90% success"]
    assert {row[-1] for row in costs} == {"", "PPO general (3 seeds)"}


@pytest.mark.parametrize(
    ("overrides", "warns"),
    [
        ("env=fly algo=shac preset=tuned", True),
        ("env=push_t algo=apg preset=general", True),
        ("env=push_t algo=shac preset=tuned", False),
        ("env=fly algo=ppo preset=tuned", False),
        ("env=fly algo=shac", False),
    ],
)
def test_a_preset_that_changes_nothing_is_named(overrides, warns):
    assert bool(empty_preset_warning(flatten(config(*overrides.split()).to_dict()))) == warns


def test_a_grid_names_the_algorithm_that_lacks_a_key(cli):
    assert "with algo=ppo: unknown key 'algo.window'" in cli("train", "-m", "algo=shac,ppo", "algo.window=8,16").err
