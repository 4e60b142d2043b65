"""Names are the same text once Markdown or LaTeX is compiled."""

import shutil
import subprocess
import unicodedata

import pytest
from markdown_it import MarkdownIt

from jaxopf.io.tables.markup import to_latex, to_markdown

NAMES = [
    "ε-DE",
    "*best",
    "a~~b$",
    "~~x~~",
    "[1]",
    "a--b",
    "(μ+λ)-ES",
    "<<b>>",
    "5% & #1",
    "{x}|\\y",
]


def test_markdown_renders_each_name_as_it_is():
    names = [*NAMES, "__init__", "a_b_", "`x`", "&amp;", "![a](b)", "$a$"]
    text = to_markdown({"name": names}, title="*best_", footnotes=["† *a*: <b>"])
    parsed = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    title, *rest = (token.children for token in parsed if token.type == "inline")
    assert [part.content for part in title if part.content] == ["*best_"]
    assert [part.content for (part,) in rest] == ["name", *names, "† *a*: <b>"]


def test_latex_is_plain_ascii_where_it_can_be():
    text = to_latex({"name": [*NAMES, "L²Ω₁ω"]}, footnotes=["† a"])
    assert text.isascii() and "\n*" not in text and "\n[" not in text and "--" not in text
    assert r"\ensuremath{\varepsilon}-DE" in text and r"\ensuremath{\omega}" in text
    assert to_latex({"name": ["粒子群"]}).startswith("% Some names need XeLaTeX")


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
def test_pdflatex_sets_each_name_as_it_is(tmp_path):
    def letters(text):
        return "".join(unicodedata.normalize("NFKC", text).split()).replace("\u0303", "~")

    table = to_latex({"name": NAMES}, title="ε*", footnotes=["† why"])
    document = rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "t.tex").write_text(document)
    for command in ("pdflatex -halt-on-error t.tex", "pdftotext -layout t.pdf"):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    assert letters("".join(NAMES) + "† why") in letters((tmp_path / "t.txt").read_text())
