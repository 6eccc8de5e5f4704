"""The tutorial's files are written, and its commands are run, from the page itself."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, start

PAGE = (ROOT / "docs/tutorial.md").read_text()
FIRST_SIX, GET_UP = PAGE.split("## 7. ")


def follow(page, folder):
    """Returns the number of commands."""
    for name, text in re.findall(r"Save this as `(.+?)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    for link in re.findall(r"Copy \[.+?\]\((.+?)\)", page):
        shutil.copy(ROOT / "docs" / link, folder)
    sessions = re.findall(r"```console\n\$ (apg-bench|python) (.*?)\n(.*?)```", page, re.DOTALL)
    for program, command, shown in sessions:
        if program == "python":
            output = subprocess.check_output([sys.executable, command], text=True)
        else:
            process = start(*shlex.split(command))
            output = process.communicate()[0].replace(str(folder), "/work")
            assert process.returncode == 0 and "Warning" not in output, output
        for line in shown.splitlines():
            pattern = re.escape(line) if "ends_upright" in line else re.sub(r"\d+", r"\\d+", re.escape(line))
            assert line == "..." or re.search(pattern, output), (line, output)
    return len(sessions)


def test_the_tutorial_works_as_written(tmp_path):
    assert follow(FIRST_SIX, tmp_path) == 6
    assert list((tmp_path / "grid/report/figures").glob("*.pdf"))


@pytest.mark.slow
def test_the_quadruped_gets_up_as_written(tmp_path):
    assert follow(GET_UP, tmp_path) == 3
    assert len((tmp_path / "get_up.py").read_text().splitlines()) < 50
