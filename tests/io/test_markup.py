"""Names are the same text once Markdown or LaTeX is compiled."""

import random
import shutil
import subprocess
import unicodedata

import pytest
from markdown_it import MarkdownIt

from jaxopf.answers.latex_pages import fitted_latex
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


def large_table(algorithms, rows):
    rng = random.Random(0)
    names = [
        rng.choice(["rao3", "pso(w=0.6,c1=1.7)", "MMWO_SHADE with a long name", *NAMES])
        for _ in range(rows)
    ]
    columns = {
        f"{names[k]} {k}": [rng.uniform(1, 10 ** (k % 7)) for _ in names] for k in range(algorithms)
    }
    return {"Algorithm": names, "Rival": names[::-1], **columns}


def test_a_large_table_is_split_and_loses_no_number():
    table = large_table(15, 130)
    text = fitted_latex(table, title="t")
    assert text.count(r"\begin{table}") == text.count("Algorithm & Rival") > 4
    assert all(f"& {value:.7g} " in text for own in list(table.values())[2:] for value in own)
    small = {"name": ["a"], "best": [1.5]}
    assert fitted_latex(small, title="t") == to_latex(small, title="t")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no LaTeX")
@pytest.mark.parametrize("points", [10, 12])
def test_pdflatex_takes_every_letter_that_is_not_flagged_and_the_tables_fit(points, tmp_path):
    letters = map(chr, [*range(0x20, 0x250), *range(0x2010, 0x2040)])
    known = [letter for letter in letters if not to_latex({"a": [letter]}).startswith("%")]
    assert set("ąĐÞ«»„ğș") <= set(known)
    tables = [fitted_latex({"letter": known}, title="Dąbrowski «Đ»")]
    tables += [fitted_latex(large_table(k, 50), 9, t, ["† why"]) for k in (3, 9) for t in ("t", "")]
    body = r"\clearpage ".join(tables)
    document = rf"\documentclass[{points}pt]{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout
    assert b"Overfull" not in log and b"too large" not in log
