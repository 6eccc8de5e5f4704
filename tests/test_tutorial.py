"""The tutorial's files are written, and its commands are run, from the page itself."""

import re
import shlex

from helpers import ROOT, start


def test_the_tutorial_works_as_written(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    for name, text in re.findall(r"Save this as `(.+?)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    sessions = re.findall(r"```console\n\$ apg-bench (.*?)\n(.*?)```", page, re.DOTALL)
    assert len(sessions) == 6
    for command, shown in sessions:
        process = start(*shlex.split(command))
        output = process.communicate()[0].replace(str(tmp_path), "/work")
        assert process.returncode == 0 and "Warning" not in output, output
        for line in shown.splitlines():
            assert line == "..." or re.search(re.sub(r"\d+", r"\\d+", re.escape(line)), output), (line, output)
    assert list((tmp_path / "grid/report/figures").glob("*.pdf"))
