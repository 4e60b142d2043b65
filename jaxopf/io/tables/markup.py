"""Tables as Markdown and LaTeX. Whatever a cell holds, it is the same text once compiled."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from jaxopf.io.tables.table_text import Table, cell, is_text, rows_of

#: Starts a new line within a cell of LaTeX.
LINE_BREAK = "\N{LINE SEPARATOR}"
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
#: Those that look like Latin letters have no command. The place of a final sigma is unassigned.
_CAPITALS = (
    r"A B \Gamma \Delta E Z H \Theta I K \Lambda M N \Xi O \Pi P - \Sigma T \Upsilon \Phi X \Psi "
    r"\Omega"
)
_SYMBOLS = {
    "LESS-THAN OR EQUAL TO": "leq", "GREATER-THAN OR EQUAL TO": "geq", "NOT EQUAL TO": "neq",
    "ALMOST EQUAL TO": "approx", "INFINITY": "infty", "RIGHTWARDS ARROW": "rightarrow",
    "LEFTWARDS ARROW": "leftarrow", "MULTIPLICATION SIGN": "times", "PLUS-MINUS SIGN": "pm",
    "MIDDLE DOT": "cdot", "SQUARE ROOT": "surd", "NABLA": "nabla",
    "PARTIAL DIFFERENTIAL": "partial",
    "INCREMENT": "Delta", "MICRO SIGN": "mu", "OHM SIGN": "Omega", "SCRIPT SMALL L": "ell",
    "GREEK LUNATE EPSILON SYMBOL": "epsilon", "GREEK PHI SYMBOL": "phi", "DAGGER": "dagger",
    "GREEK THETA SYMBOL": "vartheta", "DOUBLE DAGGER": "ddagger", "ASTERISK OPERATOR": "ast",
}  # fmt: skip
_MATHEMATICS = {
    **{
        chr(0x3B1 + k): "\\" + name if len(name) > 1 else name
        for k, name in enumerate(_GREEK.split())
    },
    **{chr(0x391 + k): rf"\mathrm{{{name}}}" for k, name in enumerate(_CAPITALS.split())},
    **{unicodedata.lookup(name): f"\\{command}" for name, command in _SYMBOLS.items()},
    "\N{MINUS SIGN}": "-",
    "\N{PRIME}": "'",
}
#: LaTeX's default encoding lacks these, and every installation has T1 beside it.
_IN_T1 = {
    "«": "guillemotleft", "»": "guillemotright", "\u2039": "guilsinglleft",
    "\u203a": "guilsinglright", "\u201a": "quotesinglbase", "„": "quotedblbase", "Ð": "DH",
    "ð": "dh", "Þ": "TH", "þ": "th", "Đ": "DJ", "đ": "dj", "Ŋ": "NG", "ŋ": "ng",
}  # fmt: skip
_LATEX = {
    **{letter: rf"\UseTextSymbol{{T1}}{{\{name}}}" for letter, name in _IN_T1.items()},
    **{
        letter: rf"{{\fontencoding{{T1}}\selectfont\k {base}}}"
        for letter, base in zip("ĄąĘęĮįǪǫŲų", "AaEeIiOoUu", strict=True)
    },
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: rf"\ensuremath{{{command}}}" for character, command in _MATHEMATICS.items()},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}", '"': r"\texttt{\char34}",
    "[": "{[}", "*": "{*}",  # the end of the row above would take these as its options
}  # fmt: skip
#: pdfLaTeX reads nearly all Latin letters with their accents, and common punctuation.
_NEEDS_UNICODE = re.compile(
    r"[^\x00-\u017e\u0218-\u021b\u2010-\u2016\u2018\u2019\u201c\u201d\u2022\u2026\u20ac\u2122]"
    r"|[ĦħĸĿŀŉŦŧ]"
)


def to_markdown(
    table: Table, digits: int = 7, title: str = "", footnotes: Sequence[str] = ()
) -> str:
    """Return a table as Markdown.

    A table with a title stands alone, and has its numbers set to the right.
    """
    head, *body = (f"| {' | '.join(row)} |" for row in _cells(table, digits, _markdown))
    rule = "".join(
        "---:|" if title and not is_text(column) else "---|" for column in table.values()
    )
    above = [f"**{_markdown(title.strip())}**"] if title else []
    blocks = [*above, "\n".join([head, f"|{rule}", *body]), *map(_markdown, footnotes)]
    return "\n\n".join(blocks) + "\n"


def to_latex(
    table: Table,
    digits: int = 7,
    title: str = "",
    footnotes: Sequence[str] = (),
    tight: bool = False,
) -> str:
    """Return a table as a LaTeX `tabular`, within a captioned float if it has a title."""
    places = [
        "l" if k == 0 or (title and is_text(column)) else "r"
        for k, column in enumerate(table.values())
    ]
    head, *body = (
        " & ".join(map(_stacked, row, places)) + r" \\" for row in _cells(table, digits, _latex)
    )
    opening = rf"\begin{{tabular}}{{{''.join(places)}}}"
    lines = [opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    lines += [rf"\par\smallskip{{\footnotesize\raggedright {_latex(n)}\par}}" for n in footnotes]
    if title:
        size = r"\footnotesize\tabcolsep=3pt" if tight else r"\small\tabcolsep=4pt"
        caption = rf"\caption{{{_latex(title)}}}"
        lines = [
            r"\begin{table}",
            rf"\centering{size}",
            caption,
            *lines,
            r"\end{table}",
        ]
    if any(map(_NEEDS_UNICODE.search, lines)):
        lines.insert(0, "% Some names need XeLaTeX or LuaLaTeX, and a font that has their letters.")
    return "\n".join(lines) + "\n"


def _stacked(text: str, place: str) -> str:
    """Set a cell of several lines as a `tabular` of its own."""
    lines = text.replace(LINE_BREAK, r"\\")
    return (
        text
        if lines == text
        else rf"\begin{{tabular}}[t]{{@{{}}{place}@{{}}}}{lines}\end{{tabular}}"
    )


def _cells(table: Table, digits: int, escaped: Callable[[str], str]) -> list[list[str]]:
    return [[escaped(cell(value, digits)) for value in row] for row in rows_of(table)]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", unicodedata.normalize("NFC", text))


def _markdown(text: str) -> str:
    """Escape text for Markdown.

    That includes what GitHub and pandoc add: strikes, mathematics, superscripts and citations.
    """
    return re.sub(r"[\\`*\[\]<>|&~$^@]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))


def _latex(text: str) -> str:
    return re.sub(r"([-,])(?=\1)", r"\1{}", "".join(map(_letter, _one_line(text))))  # ligatures


def _letter(character: str) -> str:
    kind = unicodedata.decomposition(character).partition(" ")[0]
    if command := {"<super>": "textsuperscript", "<sub>": "textsubscript"}.get(kind):
        return rf"\{command}{{{_latex(unicodedata.normalize('NFKC', character))}}}"
    return _LATEX.get(character, character)
