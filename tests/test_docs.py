"""The code in the manual runs, and its links lead somewhere."""

import re
import shlex
import shutil

import generate
import pytest
from support import ROOT, WORLD, command, on_first_rank

import fesplit

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def commands(page):
    return re.findall(r"(?m)^(?:mpirun -n \d )?fesplit (.*)", "\n".join(blocks(page, "sh")))


def has_examples(page):
    return blocks(page, "python") or blocks(page, "toml") or commands(page)


@pytest.fixture
def workplace(folder, monkeypatch):
    on_first_rank(shutil.copytree, ROOT / "meshes", folder / "meshes")
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.parametrize("page", [*filter(has_examples, PAGES)], ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_of_a_page_run_and_print_what_their_comments_say(page, workplace, capsys):
    if code := "\n".join(blocks(page, "python")):
        exec(compile(code, str(page), "exec"), {"__name__": "manual"})
        promised = re.findall(r"(?m)^\s*print\(.*\)  # (.+)$", code)
        assert promised
        assert WORLD.bcast(capsys.readouterr().out).splitlines() == promised
    for text in blocks(page, "toml"):
        name = re.match(r"# (\S+\.toml)", text)[1]
        assert any(name in line for line in commands(page))
        on_first_rank((workplace / name).write_text, text)
    for line in commands(page):
        printed = command(capsys, *shlex.split(line, comments=True)).out
        assert printed and line.partition("# prints ")[2] in printed


def test_the_reference_is_that_of_the_present_source():
    assert sorted(" ".join(generate.GROUPS.values()).split()) == sorted(fesplit.__all__)
    for path, text in generate.pages().items():
        assert path.read_text() == text, "Run `make docs`."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
