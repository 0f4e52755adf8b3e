import json
from functools import partial

import pytest
from click.testing import CliRunner

import dmft
from dmft._cli.main import main
from verification import check_latex as check_with_any_model

check_latex = partial(check_with_any_model, model="opinion")

RIGHT = r"\Phi(\Delta_0-\Delta_1)"
WRONG = r"\Phi(\Delta_0+\Delta_1)"

CAREFUL = r"""\documentclass{article} % Écrit à Genève: \phi_1 = \Delta_0
\begin{document}
With 50\% of them moderate, $\phi = 1/2$, and in general
\begin{align}
  \phi(\Delta_0, \Delta_1) &= \frac12 \Bigg\{ \mathrm{Erf}\left[\frac{\Delta_0 + \Delta_1}{\sqrt{2}}\right]
     \nonumber \\[2pt]
  &\qquad - \mathrm{Erf}\left[\frac{\Delta_0 - \Delta_1}{\sqrt{2}}\right] \Bigg\} , \label{eq:phi=1} \\
  \chi(\Delta_0, \Delta_1) &= \frac{\phi(\Delta_0,\Delta_1)}{2\sigma\sqrt{q(\Delta_0,\Delta_1)}\,\Delta_1}, \\
  \phi_0 &= \frac{1}{2}\left( 1 + \right. \\ % the sign is wrong
  &\left. + \text{erf}\frac{\Delta_0 + \Delta_1}{\sqrt 2} \right) .
\end{align}
\end{document}
\[ m = \Delta_0 \]
"""

MACROS = r"""\newcommand{\be}{\begin{eqnarray}}\def\ee{\end{eqnarray}}
\newcommand{\Dz}{\ensuremath{\Delta_{0}}} \def\Du{\Delta_1} \let\f\frac \let\phi=\varphi
\newcommand*{\br}[2][\big]{#1(#2#1)} \DeclareMathOperator{\erfc}{erfc} \def\half#1{\f{#1}2}
\be
\phi_0 & = & \half1 \erfc\br{\f{\Dz+\Du}{\sqrt2}} \\
\phi_1 & = & \half1 \erfc\br[\Big]{\f{\Dz-\Du}{\sqrt2}}
\ee
"""

ABBREVIATIONS = r"""Let $\Delta_\pm = \Delta_0 \pm \Delta_1$ and $n(x) := e^{-x^2/2}/\sqrt{2\pi}$.
$$ m = \frac12 + \frac{\Delta_0\phi + n(\Delta_+) - n(\Delta_-)}{2\Delta_1} + \frac{E_+ + E_-}{4},
\qquad E_\pm \equiv \operatorname{erf}(\Delta_\pm/\sqrt{2}) $$
\begin{equation*}\boxed{\phi = (E_+ + E_-)/2}\end{equation*}
"""

COLUMNS = rf"""\begin{{alignat}}{{2}}
\phi_1 &= {RIGHT} &\quad \phi_0 &= \Phi(-\Delta_0-\Delta_1) \\
\phi &= 1 - \phi_0 - \phi_1 \\
     &= {WRONG}
\end{{alignat}}
\[ \left\{{ \begin{{array}}{{rcl}} \phi_1 &=& {RIGHT} \\
   \phi_0 &=& {WRONG} \end{{array}} \right. \]
\begin{{multline}} \phi_1 = \frac12 \times \\ \times 2 {RIGHT} \quad\text{{and}}\quad
  \phi^\star = 1 \\ - \phi_0 - \phi_1 \end{{multline}}
"""


def found(path, **options):
    return [(verdict.line, verdict.name, verdict.verdict) for verdict in check_latex(path, **options)]


@pytest.fixture
def write(tmp_path):
    def write(text, name="paper.tex"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("latin-1", "\r"), ("utf-16", "\r\n")]
)
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    path = tmp_path / "paper.tex"
    path.write_bytes(CAREFUL.replace("\n", line_end).encode(encoding))
    assert found(path) == [(5, "phi", "proved"), (8, "chi", "proved"), (9, "phi0", "refuted")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MACROS, "5 phi0 proved, 6 phi1 refuted"),
        (ABBREVIATIONS, r"2 m proved, 3 E_\pm defined, 4 phi refuted"),
        (
            COLUMNS,
            "2 phi1 proved, 2 phi0 proved, 3 phi proved, 3 phi refuted, 6 phi1 proved, 7 phi0 refuted, "
            "8 phi1 proved, 9 phi proved",
        ),
        ("so \\(φ₁ = Φ(Δ₀ − Δ₁)\\), and\n\\[ Φ(−Δ_0−Δ_1) = φ_0 \\]", "1 phi1 proved, 2 phi0 proved"),
        (rf"\[ \phi_1 = \langle \Theta \rangle = \\ = {RIGHT} \]", "1 phi1 unread, 1 phi1 proved"),
        (rf"\[ \phi_1 = <\Theta> = {RIGHT} \]", "1 phi1 unread, 1 phi1 proved"),
        (rf"\[ \phi_1 = {RIGHT} \,\,\,\, \phi_0 = {WRONG} \]", "1 phi1 proved, 1 phi0 refuted"),
        (rf"\[ \phi_1 = {RIGHT}, \\ + \Delta_0 \]", "1 phi1 unread"),
        (
            rf"\[ \begin{{cases}} \phi_1 = {RIGHT} \\ \phi_0 = 1 - {WRONG} \end{{cases}} \]",
            "1 phi1 proved, 1 phi0 proved",
        ),
        (
            rf"\newenvironment{{eq}}{{\begin{{gather}}}}{{\end{{gather}}}}\begin{{eq}}\phi_1={RIGHT}\end{{eq}}",
            "1 phi1 proved",
        ),
        (rf"\let\old\Phi \def\Phi{{\old}} \[ \phi_1 = {RIGHT} \]", "1 phi1 proved"),
        (rf"\[ \Phi(x) = \mathrm{{erf}}(x), \quad \phi_1 = {RIGHT} \]", r"1 \Phi(x) defined, 1 phi1 refuted"),
        (r"\[ \phi = 1 - {\phi_0 + \phi_1} \]", "1 phi refuted"),  # braces print nothing
        (rf"$Z[\mbox{{\boldmath $\psi$}}]$ and $\phi_1 = {RIGHT}$", "1 phi1 proved"),
        (
            r"\[ q = 1/4, \quad \phi \approx 1 - \Delta_1, \quad \phi_0 = \phi_1 \]",
            "1 q skipped, 1 phi skipped, 1 phi0 skipped",
        ),
        (r"\[ q(\Delta_0, \Delta_1) = 1/4 \]", "1 q refuted"),
    ],
    ids=lambda value: value[:40],
)
def test_habits(write, text, expected):
    assert ", ".join(" ".join(map(str, entry)) for entry in found(write(text))) == expected


@pytest.mark.parametrize(
    ("equation", "reason"),
    [
        (r"m = \mystery(\Delta_0)", "mystery"),
        (r"m = \frac{1}{2 + \Delta_0", "never closed"),
        (r"m = \left( \Delta_0 \right]", "never closed"),
        (r"m = 0,5 + \Delta_0", "decimals"),
        (r"m = 9^{9^{9^9}} \Delta_0", "too large"),
        (r"m(a, b) = a + b", "'a', 'b'"),
        (r"\bar{m} = \Delta_0", "does not say that this defines it"),
        (r"\dot m = -m", "dynamics"),
        (r"\Delta_0 + 1", "no equation"),
    ],
)
def test_what_cannot_be_read_is_listed_and_hides_nothing_after_it(write, equation, reason):
    first, second = check_latex(
        write(f"\\begin{{align}}\n{equation} \\\\\n\\phi_1 = {RIGHT}\n\\end{{align}}")
    )
    assert (first.line, first.verdict) == (2, "unread")
    assert reason in first.note
    assert (second.line, second.verdict) == (3, "proved")


def test_deep_braces_are_listed_and_long_runs_of_marks_are_read(write):
    deep = "{" * 5000 + "m" + "}" * 5000
    path = write(rf"\[ {deep} = \Delta_0 \] \[ \phi_1 = {RIGHT} {'&' * 15_000} \phi_0 = {WRONG} \]")
    assert found(path) == [(1, "?", "unread"), (1, "phi1", "proved"), (1, "phi0", "refuted")]


@pytest.mark.parametrize("definitions", [r"A = 1, \quad A = 2", r"A = B, \quad B = A"])
def test_a_name_with_no_single_meaning_is_unknown(write, definitions):
    *_, verdict = check_latex(write(rf"\[ {definitions}, \quad m = A \Delta_0 \]"))
    assert verdict.verdict == "unread"
    assert "'A'" in verdict.note


def test_a_condition_beside_an_equation_is_applied(write):
    (verdict,) = check_latex(write(r"\[ \phi_1 = \Phi(-\Delta_1) \quad \text{for } \Delta_0 = 0 \]"))
    assert (verdict.verdict, verdict.holds_on) == ("conditional", ("Delta0 = 0",))


def test_text_that_is_switched_off_is_left_out(write):
    wrong = rf"\[ \phi_1 = {WRONG} \]"
    lines = [
        f"% {wrong}",
        rf"\iffalse \ifx a b \fi {wrong} \fi \verb|{wrong}|",
        rf"\begin{{verbatim}} {wrong} \end{{verbatim}} \newcommand{{\drop}}[1]{{}} \drop{{{wrong}}}",
        rf"It costs \$5, or $5 with an unclosed dollar. \[ \phi_1 = {RIGHT} \]",
    ]
    assert found(write("\n".join(lines))) == [(4, "phi1", "proved")]


def test_included_files_are_read_within_the_folder_and_otherwise_listed(write):
    write(rf"\[ \phi_1 = {WRONG} \]", "outside.tex")
    write(rf"\def\right{{{RIGHT}}}", "paper/macros.tex")
    write("\n\n\\[ \\phi_1 = \\right \\]", "paper/theory.tex")
    path = write("\\input macros\n\\include{theory}\n\\input{gone}\n\\input{../outside}", "paper/main.tex")
    assert [(verdict.file, verdict.line, verdict.verdict) for verdict in check_latex(path)] == [
        ("theory.tex", 3, "proved"),
        ("main.tex", 3, "unread"),
        ("main.tex", 4, "unread"),
    ]


def test_another_model(write):
    path = write(
        r"\[ \phi(\Delta_0) = \Phi(\Delta_0), \qquad \chi = \frac{\phi(\Delta_0)}{1 - \gamma\sigma^2\chi} \]"
    )
    assert found(path, model="lotka_volterra") == [(1, "phi", "proved"), (1, "chi", "proved")]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (r"\def\a{\a\a} \a", "without end"),
        (r"\def\a{\a} \a", "without end"),
        (r"\def\a#1{\a{#1#1}} \a x", "without end"),
        (r"\input{paper}", "include itself"),
        (r"\input{gone}" * 1000, "more than 200 files"),
        ("x" * 2_000_001, "larger than the limit"),
        ("\0\1\2", "not a text file"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_explosive_and_foreign_files_are_refused(write, text, reason):
    with pytest.raises(dmft.InputError, match=reason):
        check_latex(write(text))


@pytest.mark.parametrize(
    ("text", "options", "code"),
    [
        (rf"\[ \phi_1 = {RIGHT} \] \[ m = \lim_t M(t) \]", [], 0),
        (rf"\[ \phi_1 = {RIGHT} \] \[ m = \lim_t M(t) \]", ["--strict"], 1),
        (rf"\[ \phi_1 = {RIGHT} = {WRONG} \]", [], 1),
        (r"\[ m = \lim_t M(t) \]", [], 1),
        ("No equations.", [], 1),
    ],
)
def test_exit_codes(write, text, options, code):
    result = CliRunner().invoke(
        main, ["check", str(write(text)), "--model", "opinion", "--json", *options], catch_exceptions=False
    )
    assert result.exit_code == code
    assert {verdict["line"] for verdict in json.loads(result.stdout)} <= {1}
