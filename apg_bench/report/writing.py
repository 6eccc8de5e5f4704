"""A report's folder: the same tables and figures in every format."""

import base64
import re
from pathlib import Path

import jinja2
import pandas as pd

from apg_bench.activity import doing
from apg_bench.report import formats, style
from apg_bench.report.figures import all_figures
from apg_bench.report.loading import Results
from apg_bench.report.summary import Table
from apg_bench.report.summary_tex import TOO_WIDE, summary_tabular


def write_report(results: Results, tables: list[Table], folder: Path) -> list[str]:
    """Returns sentences on files that should not go into a paper as they are."""
    (folder / "tables").mkdir(parents=True, exist_ok=True)
    earlier = {path: path.stat().st_mtime_ns for name in ("tables", "figures") for path in (folder / name).glob("*")}
    captions: dict[str, str] = {}
    with style.drawing(), doing("Drawing the figures", note=lambda: f"{len(captions)} so far"):
        for name, caption, figure in all_figures(results):
            style.save(figure, folder / "figures" / name)
            captions[f"figures/{name}.png"] = caption

    formats.write_csv(results.runs, folder / "runs.csv")
    formats.write_csv(results.curves, folder / "curves.csv")
    for table in tables:
        stem = re.sub(r"\W+", "_", table.title.lower())
        formats.write_csv(pd.DataFrame(table.rows, columns=table.headers), folder / "tables" / f"{stem}.csv")
        (folder / "tables" / f"{stem}.tex").write_text(formats.latex_table(table) + "\n", encoding="utf-8")
    first, *others = results.layout.metrics or ["return"]
    summaries = {folder / "tables" / "summary.tex": summary_tabular(results, first)}
    for metric in results.runs.select_dtypes("number"):
        path = folder / "tables" / ("summary_" + re.sub(r"\W+", "_", metric) + ".tex")
        if metric in others or path.exists():  # A paper may still input the file of an earlier report.
            summaries[path] = summary_tabular(results, metric)
    for path, text in summaries.items():
        path.write_text(text, encoding="utf-8")

    overview = f"{len(results.runs)} runs in {len(results.groups)} settings; {len(results.left_out)} left out."
    sections = [f"## {table.title}\n\n{table.note}\n\n{formats.markdown_table(table)}" for table in tables]
    pictures = [f"![{formats.markdown_text(caption)}]({path})" for path, caption in captions.items()]
    template = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True).get_template(
        "page.html"
    )
    images = [(caption, base64.b64encode((folder / path).read_bytes()).decode()) for path, caption in captions.items()]
    on_top = next((count for count, table in enumerate(tables, 1) if table.title == "Warnings"), 1)
    documents = {
        "report.md": "\n\n".join(["# apg-bench report", overview, *sections, "## Figures", *pictures]) + "\n",
        "report.tex": formats.LATEX_DOCUMENT % "\n\n".join(map(formats.latex_table, tables)),
        "report.html": template.render(
            title="apg-bench report", overview=overview, tables=tables, figures=images, tables_on_top=on_top
        ),
    }
    for name, text in documents.items():
        (folder / name).write_text(text, encoding="utf-8", errors="replace")
    notes = [f"{path}: {TOO_WIDE}" for path, text in summaries.items() if TOO_WIDE in text]
    if stale := sorted(str(path.relative_to(folder)) for path, at in earlier.items() if path.stat().st_mtime_ns == at):
        notes.append(f"These files are not of this report, and were left as they were: {', '.join(stale)}")
    return notes
