"""Write `results.md`, its figures and its CSV from the runs of `make paper`.

python -m apg_bench.report.paper RUNS DOCS
"""

import dataclasses
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2

from apg_bench.report import formats, style
from apg_bench.report.figures import curves_figure, segment_figure, styles_of
from apg_bench.report.labels import TASK_TITLES
from apg_bench.report.loading import Group, Results, load
from apg_bench.report.statistics import probability_of_improvement, speed_up
from apg_bench.report.summary import MEASURES, Table, mean_and_std, values_of
from apg_bench.report.tables import PAPER_THRESHOLDS, Ablation, Threshold, costs, describe_cost

# From Deng (arXiv 2606.21525). Each is a pair, PPO's and APG's, but for the success rate, which is APG's.
PUBLISHED: dict[str, dict[str, Any]] = {
    "point_mass_simple": {
        "return": ("-7.14 ± 3.87", "-5.66 ± 1.28"),
        "success": 100,
        "env_steps": (69120, 38400),
        "grad_steps": (2150, 320),
    },
    "point_mass_navigate": {
        "return": ("-64.89 ± 11.92", "-14.59 ± 3.36"),
        "success": 20,
        "env_steps": (263360, 192000),
        "grad_steps": (1104, 120),
    },
    "push_t": {
        "return": ("-12.29 ± 12.13", "0.29 ± 0.76"),
        "success": 100,
        "env_steps": (147456, 138240),
        "grad_steps": (560, 144),
    },
    "franka_reach": {
        "return": ("-0.09 ± 0.13", "0.73 ± 0.08"),
        "success": 20,
        "env_steps": (1000000, 230400),
        "grad_steps": (3824, 240),
    },
}
PUBLISHED_SEGMENTS = {
    "mc": {10: "-22.3 / 90", 25: "-15.1 / 100", 50: "-10.5 / 100"},
    "critic": {10: "-61.7 / 0", 25: "-34.5 / 50", 50: "-9.8 / 100"},
}
PUBLISHED_BOOTSTRAPS = {"mc": "-15.31 ± 2.84", "critic": "-14.44 ± 3.38"}
BOOTSTRAPS = "mc", "critic", "td_lambda"
LENGTHS = 10, 25, 50  # Of the segments in the ablation.
CLEAR_WIN = 0.75  # The probability of improvement from which one method beats another.
FULL_SUCCESS = 99  # Per cent.


class Reproduction:
    """The runs of `make paper`, by what they are for."""

    def __init__(self, results: Results) -> None:
        self.results = results

    def group(self, env: str, algo: str = "apg", preset: str = "paper", **settings: Any) -> Group:
        wanted: dict[str, Any] = {"env.name": env, "algo.name": algo, "preset": preset}
        if (algo, preset) == ("apg", "paper"):
            wanted |= {"seg": "full", "equalize_grad_steps": False, **settings}
        (found,) = [group for group in self.results.groups if wanted.items() <= group.setting.items()]
        return found

    def segmented(self, bootstrap: str, seg: int) -> Group:
        return self.group("point_mass_navigate", seg=seg, **{"bootstrap.name": bootstrap})

    def tables(self) -> dict[str, str]:
        returns, tuned, segments, bootstraps = [], [], [], []
        for env, published in PUBLISHED.items():
            ppo, apg, equal = self.group(env, "ppo"), self.group(env), self.group(env, equalize_grad_steps=True)
            for name, group, theirs, success in (
                ("PPO", ppo, published["return"][0], ""),
                ("APG, equal env steps", apg, published["return"][1], published["success"]),
                ("APG, equal gradient steps", equal, published["return"][1], published["success"]),
            ):
                returns.append([group.task, name, theirs, str(success), *_scores(group)])
            for algo in "ppo", "apg", "shac":
                group = self.group(env, algo, "tuned")
                tuned.append([group.task, algo.upper(), *_scores(group), f"{group.runs['train_seconds'].mean():.1f}"])
        for bootstrap in BOOTSTRAPS:
            for seg in LENGTHS:
                theirs = PUBLISHED_SEGMENTS.get(bootstrap, {}).get(seg, "")
                segments.append([bootstrap, str(seg), theirs, *_scores(self.segmented(bootstrap, seg))])
        for bootstrap, theirs in PUBLISHED_BOOTSTRAPS.items():
            bootstraps.append([bootstrap, theirs, "100", *_scores(self.segmented(bootstrap, 25))])
        ours, paper = ["Seeds", "Return", "Held return", "Success (%)"], ["Paper's return", "Paper's success"]
        return {
            "returns": _markdown(["Task", "Method", *paper, *ours], returns),
            "tuned": _markdown(["Task", "Method", *ours, "Seconds"], tuned),
            "segments": _markdown(["Bootstrap", "seg", "Paper's return / success", *ours], segments),
            "bootstraps": _markdown(["Bootstrap", *paper, *ours], bootstraps),
            **{axis: self._efficiency(axis) for axis in ("env_steps", "grad_steps")},
            "task_findings": self._task_findings(),
            "ablation_findings": self._ablation_findings(),
        }

    def _efficiency(self, axis: str) -> str:
        rows = []
        for env, published in PUBLISHED.items():
            ppo, apg = published[axis]
            rows.append([TASK_TITLES[env], "The paper", f"{ppo:,}", f"{apg:,}", f"{ppo / apg:.2f}x"])
            for name, preset, threshold in (
                ("Ours, paper preset", "paper", PAPER_THRESHOLDS[env]),
                ("Ours, tuned", "tuned", PAPER_THRESHOLDS[env]),
                ("Ours, tuned, to 75% success", "tuned", ("success_rate", 0.75)),
            ):
                spent = [costs(self.group(env, algo, preset), threshold)[axis] for algo in ("ppo", "apg")]
                cells = [f"{describe_cost(cost, axis)} ({cost.reached}/{cost.seeds})" for cost in spent]
                rows.append(["", name, *cells, speed_up(*spent)])
        return _markdown(["Task", "Source", "PPO", "APG", "APG's speed-up"], rows)

    def _task_findings(self) -> str:
        def beats(measure: str) -> Callable[[Group, Group], bool]:
            return lambda apg, ppo: _wins(apg, ppo, measure)

        def sooner(axis: str) -> Callable[[Group, Group], bool]:
            def test(apg: Group, ppo: Group) -> bool:
                threshold: Threshold = PAPER_THRESHOLDS[apg.setting["env.name"]]
                ours, theirs = costs(apg, threshold)[axis], costs(ppo, threshold)[axis]
                return not ours.is_lower_bound and ours.mean < theirs.mean

            return test

        def verdict(test: Callable[[Group, Group], bool], env: str) -> str:
            presets = "paper", "tuned"
            weak, strong = (test(self.group(env, "apg", each), self.group(env, "ppo", each)) for each in presets)
            if weak:
                return "holds" if strong else "holds only against its weak PPO"
            return "does not hold (but does, tuned)" if strong else "does not hold"

        claims = {
            "APG's final return is higher than PPO's": beats("return"),
            "The same, by held return": beats("held_return"),
            "APG reaches the threshold in fewer env steps": sooner("env_steps"),
            "APG reaches the threshold in fewer gradient steps": sooner("grad_steps"),
        }
        rows = [[claim, *(verdict(test, env) for env in PUBLISHED)] for claim, test in claims.items()]
        full = {env: _success(self.group(env)) >= FULL_SUCCESS for env in PUBLISHED}
        agrees = [_holds(full[env] == (published["success"] == 100)) for env, published in PUBLISHED.items()]
        rows.append(["APG's success is full on PointMassSimple and PushT, and partial on the others", *agrees])
        return _markdown(["Finding", *(TASK_TITLES[env] for env in PUBLISHED)], rows)

    def _ablation_findings(self) -> str:
        groups = [[self.segmented(bootstrap, seg) for seg in LENGTHS] for bootstrap in BOOTSTRAPS]
        mc, critic, trained = ([_success(group) for group in row] for row in groups)
        improves = all(_wins(longer, shorter, "return") for shorter, longer in itertools.pairwise(groups[0]))
        claims = {
            "MC degrades gracefully at seg=10 (within 10 points of its best)": mc[0] >= max(mc) - 10,
            "MC's return improves with the segment length": improves,
            "The paper's critic collapses at seg=10 (below half of MC's success)": critic[0] < mc[0] / 2,
            "A properly trained critic, td_lambda, collapses too": trained[0] < mc[0] / 2,
            "The critic recovers only at seg=50 (over 10 points behind MC at 25)": critic[1] < mc[1] - 10,
            "Both bootstraps reach full success at seg=25": min(mc[1], critic[1]) >= FULL_SUCCESS,
        }
        return _markdown(["Finding", "PointMassNavigate"], [[claim, _holds(true)] for claim, true in claims.items()])

    def write_figures(self, folder: Path) -> None:
        def panels(*methods: tuple[str, str, str, bool]) -> dict[str, list[Group]]:
            return {
                TASK_TITLES[env]: [
                    dataclasses.replace(self.group(env, algo, preset, equalize_grad_steps=equal), method=name)
                    for name, algo, preset, equal in methods
                ]
                for env in PUBLISHED
            }

        tuned = [(f"{algo.upper()}, tuned", algo, "tuned", False) for algo in ("ppo", "apg", "shac")]
        paper = [(f"{algo.upper()}, paper", algo, "paper", False) for algo in ("ppo", "apg")]
        equal = [paper[0], ("APG, paper", "apg", "paper", True)]
        looks = {
            name: {"color": style.ALGO_COLOURS[algo], "linestyle": "-" if preset == "tuned" else "--"}
            for name, algo, preset, _ in (*tuned, *paper)
        }
        lines = []
        for name in BOOTSTRAPS:
            groups = [dataclasses.replace(self.segmented(name, seg), method=f"bootstrap={name}") for seg in LENGTHS]
            lines.append(Ablation("seg", groups))
        ablated = styles_of(dataclasses.replace(self.results, groups=[g for line in lines for g in line.groups]))
        at_25 = {"PointMassNavigate, seg=25": [line.groups[1] for line in lines]}
        both = panels(*tuned, *paper)
        with style.drawing():
            figures = {
                "comparison": curves_figure(both, "env_steps", looks, ["success_rate", "held_return"]),
                "equal_grad_steps": curves_figure(panels(*equal), "grad_steps", looks, ["return"]),
                "bootstraps": curves_figure(at_25, "env_steps", ablated, ["return", "success_rate"]),
                "segments": segment_figure(lines, ablated),
            }
            for name, figure in figures.items():
                style.save(figure, folder / name, ["png"])


def _scores(group: Group) -> list[str]:
    return [str(len(group.runs)), *(mean_and_std(group, measure) for measure in MEASURES)]


def _success(group: Group) -> float:
    return float(values_of(group, "success_rate").mean())


def _wins(first: Group, second: Group, measure: str) -> bool:
    return bool(probability_of_improvement(values_of(first, measure), values_of(second, measure)) >= CLEAR_WIN)


def _holds(true: bool) -> str:
    return "holds" if true else "does not hold"


def _markdown(headers: list[str], rows: list[list[str]]) -> str:
    return formats.markdown_table(Table("", "", headers, rows))


def write_results(runs: Path, docs: Path) -> None:
    results = load([runs])
    reproduction = Reproduction(results)
    text = Path(__file__).with_name("paper.md").read_text(encoding="utf-8")
    template = jinja2.Template(text, keep_trailing_newline=True)
    totals = {"runs": len(results.runs), "minutes": round(results.runs["train_seconds"].sum() / 60)}
    (docs / "results.md").write_text(template.render(**reproduction.tables(), **totals), encoding="utf-8")
    reproduction.write_figures(docs / "media")
    formats.write_csv(results.runs.drop(columns=["directory", "commit"]), docs / "results.csv")


if __name__ == "__main__":
    write_results(Path(sys.argv[1]), Path(sys.argv[2]))
