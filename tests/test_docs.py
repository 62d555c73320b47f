"""The examples in the README and the manual, page by page, each in an empty folder."""

import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest import mock

import pytest

import jilc
from jilc.learners.hooks import REGISTERED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
LOOP = re.compile(r"for (\w+) in (.+?); do\n(.*?)done\n", re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def commands(script):
    def unrolled(loop):
        return "".join(loop[3].replace(f"${loop[1]}", value) for value in loop[2].split())

    return LOOP.sub(unrolled, script).splitlines()


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
@mock.patch.dict(REGISTERED)
def test_examples_run(page, cli, monkeypatch):
    names = {"__name__": page.stem}
    for language, title, text in blocks(page):
        if title:
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for line in commands(text):
                program, *arguments = shlex.split(line, comments=True)
                if program == "python":
                    monkeypatch.setattr(sys, "argv", arguments)
                    runpy.run_path(arguments[0], run_name="__main__")
                else:
                    outcome = cli(*arguments)
                    assert (program, outcome.code) == ("jilc", line.endswith("exits with 1")), outcome
        else:
            assert language == "console"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.MULTILINE)
    in_signals = set(jilc.signals.__all__) - set(jilc.__all__)
    public = [f"jilc.{name}" for name in jilc.__all__] + [f"jilc.signals.{name}" for name in in_signals]
    assert sorted(listed) == sorted(public)


def test_the_site_and_the_readme_list_every_page():
    for index in ("mkdocs.yml", "README.md"):
        named = re.findall(r"\w+\.md", (ROOT / index).read_text(encoding="utf-8"))
        assert set(named) == {page.name for page in PAGES[1:]}
