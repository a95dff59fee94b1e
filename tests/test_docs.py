"""The manual's examples work. `bash` and `python` blocks are run; other blocks are only shown."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def succeed(arguments, folder):
    env = {**os.environ, "PYTHONPATH": str(folder)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{shlex.join(arguments)}\n{done.stdout}{done.stderr}"
    return done.stdout


def shortened(line):
    """The same command through this Python, with a short training or a tiny study."""
    words = shlex.split(re.sub(r"^python -m rlpo\.", "rlpo ", line), comments=True)
    assert words[0] == "rlpo", line
    shorter = {"train": "train.steps=20", "reproduce": "size=tiny"}.get(words[1])
    if shorter is None or shorter.partition("=")[0] + "=" in line:
        return ["-m", *words]
    # Hydra wants its settings in one run, after `-m` and before other options.
    first = next((i for i, word in enumerate(words) if "=" in word), len(words))
    return ["-m", *words[:first], shorter, *words[first:]]


def test_the_readmes_python_example_runs(tmp_path):
    (example,) = blocks(PAGES[0], "python")
    printed = succeed(["-c", example], tmp_path)
    assert "wasserstein_cvar" in printed and "XOM" in printed
    assert (tmp_path / "runs/example/report.html").is_file()


@pytest.mark.slow
@each_page
def test_a_pages_commands_and_programs_run(page, tmp_path):
    for block in blocks(page, "bash"):
        for line in block.replace("\\\n", " ").splitlines():
            succeed(shortened(line), tmp_path)
    for program in blocks(page, "python"):
        succeed(["-c", program], tmp_path)


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
