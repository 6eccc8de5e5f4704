"""A gradient study as a table and a figure."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from tabulate import tabulate

from apg_bench.analysis.gradients import Study
from apg_bench.report import style
from apg_bench.runs.directory import to_json

LOOKS = {
    "analytic": ("Analytic", style.ALGO_COLOURS["apg"], "o"),
    "score": ("Score function", style.ALGO_COLOURS["ppo"], "s"),
}


def write_gradient_report(study: Study, folder: Path) -> str:
    """Writes `gradients.csv`, `.png`, `.pdf` and `references.json`, and returns the table."""
    table = study.segments.assign(norm_at_horizon=study.horizons["norm"])
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / "gradients.csv", index=False, float_format="%.6g")
    (folder / "references.json").write_text(to_json(study.references, indent=2))
    panels = {
        "variance": ("Segment length", f"Variance at {study.batch} episodes"),
        "cosine_to_analytic": ("Segment length", "Cosine to the analytic reference"),
        "cosine_to_score": ("Segment length", "Cosine to the score reference"),
        "norm_at_horizon": ("Horizon", "Gradient norm"),
    }
    with style.drawing():
        figure = Figure((12.4, 3.3), layout="constrained")
        for axes, (column, (across, up)) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
            for kind, (label, colour, marker) in LOOKS.items():
                rows = table[table["estimator"] == kind]
                axes.plot(rows["seg"], rows[column], color=colour, marker=marker, label=label)
            axes.set(xlabel=f"{across} (steps)", ylabel=up, xscale="log")
            axes.set_xticks(rows["seg"], rows["seg"])
            axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
            if not column.startswith("cosine") and (table[column] > 0).any():
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter(LogFormatter())
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
        style.save(figure, folder / "gradients")

    references = study.references
    return (
        f"{tabulate(table.to_dict('list'), 'keys', floatfmt='.3g')}\n\n"
        f"An estimate takes {study.batch} episodes, and a reference {study.reference_episodes:,} at full length.\n"
        f"Cosine between a reference's two halves: analytic {references['analytic_halves']:.2f}, score "
        f"{references['score_halves']:.2f}. Between the two references: {references['between']:.2f}.\n"
        "A reference whose halves disagree needs a larger --reference."
    )
