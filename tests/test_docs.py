"""The code in the manual runs, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest
from support import ROOT, WORLD, command, on_first_rank

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def with_blocks(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def workplace(folder, monkeypatch):
    on_first_rank(shutil.copytree, ROOT / "meshes", folder / "meshes")
    monkeypatch.chdir(folder)
    return folder


@with_blocks("python")
@pytest.mark.slow
def test_the_python_of_a_page_prints_what_its_comments_say(page, workplace, capsys):
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, str(page), "exec"), {"__name__": "manual"})
    promised = re.findall(r"(?m)^\s*print\(.*\)  # (.+)$", code)
    assert promised
    assert WORLD.bcast(capsys.readouterr().out).splitlines() == promised


@with_blocks("toml")
@pytest.mark.slow
def test_the_case_of_a_page_runs_with_the_commands_there(page, workplace, capsys):
    for text in blocks(page, "toml"):
        on_first_rank((workplace / re.match(r"# (\S+\.toml)", text)[1]).write_text, text)
    lines = re.findall(r"(?m)^(?:mpirun -n \d )?fesplit (.*)", "\n".join(blocks(page, "sh")))
    assert lines
    for line in lines:
        assert command(capsys, *shlex.split(line, comments=True)).out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
