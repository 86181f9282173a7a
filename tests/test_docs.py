"""Every snippet in the manual runs, page by page, and every link leads somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import eigenguard as eg

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
BLOCK = re.compile(r'^( *)```(\w*)(?: title="([^"]+)")?\n(.*?)^\1```$', re.MULTILINE | re.DOTALL)


def program(page):
    """The page as one Python program, so that its Python blocks share their names."""
    lines = ["import pathlib as _pathlib, subprocess as _subprocess"]
    for indent, language, title, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        text = re.sub(f"^{indent}", "", block, flags=re.MULTILINE)
        if title:
            lines.append(f"_pathlib.Path({title!r}).write_text({text!r}, encoding='utf-8')")
        elif language == "sh":
            lines.append(f"_subprocess.run(['bash', '-e', '-c', {text!r}], check=True)")
        elif language == "python":
            lines.append(text)
        else:
            assert language == "text", f"a {language!r} block in {page.name} would go untested"
    return "\n".join(lines) if len(lines) > 1 else None


@pytest.mark.parametrize("page", [p for p in PAGES if program(p)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "-c", program(page)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-3000:]


def anchors(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)$", prose, flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("name", eg.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(eg, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
