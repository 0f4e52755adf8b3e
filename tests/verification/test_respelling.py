"""However it is spelt, a true equation is never refuted and a slip is repaired. Nonsense crashes nothing."""

import os
import random
import re

import pytest

import dmft
from verification import check, check_latex

ROUNDS = int(os.environ.get("DMFT_ROUNDS", "1"))  # more of them, to search for longer

# @name is a symbol, «right¦wrong» a possible slip, and F, R, P, E, I, A stand for what has several spellings.
V = "P[1 «-¦+» «@gamma¦» @sigma«^2¦» @chi]"
W = "I[-\\infty][@Delta0][P[@Delta0 «-¦+» z]{}]"
EQUATIONS = {
    "lotka_volterra": [
        f"@chi = F[@phi«¦^2»][{V}]",
        "@Delta0 = F[1 «+¦-» «¦2» @mu @m][@sigma «R[@q]¦@q»]",
        f"@m {V} = @sigma R[«@q¦@m»] {W.format('')}",
        f"{V}«^2¦» = @sigma^2 {W.format('«^2¦^3»')}",
        "@phi = F[1][«2¦4»] P[1 «+¦-» \\operatorname{erf} P[F[@Delta0][«R[2]¦2»]]]",
        "F[@q][@m«^2¦»] = F[A[@x^2]][A[@x]^2]",
    ],
    "opinion": [
        f"«2¦4» @sigma R[@q] @Delta1 = {V}",
        "@phi = I[@Delta0 «-¦+» @Delta1][@Delta0 + «¦2» @Delta1][]",
        "@q = A[P[@x «-¦+» F[1][2]]«^2¦»]",
        "P[1 «+¦-» @mu] P[@m - F[1][2]] = «@Delta0¦@Delta1» @sigma R[@q]",
        "I[-\\infty][\\infty][E[@a + @b z]] = E[@a «+¦-» F[@b«^2¦»][«2¦4»]]",
        "I[@a][\\infty][z] = F[E[«-¦»F[@a^2][2]]][R[«2¦»\\pi]]",
    ],
}
LETTERS = [
    *"MQSfguvw",
    "\\nu",
    "\\rho",
    "\\kappa",
    "\\lambda",
    "\\Omega",
    "J_0",
    "\\hat u",
    "\\bar{N}",
    "c_{\\rm s}",
]
SPELLINGS = {
    "F": [
        r"\frac{#1}{#2}",
        r"\dfrac{#1}{#2}",
        r"{#1 \over #2}",
        r"\left[(#1)/(#2)\right]",
        r"\ratio{#1}{#2}",
    ],
    "R": [r"\sqrt{#1}", r"{(#1)}^{1/2}", r"\left(#1\right)^{\frac12}"],
    "P": ["(#1)", r"\left( #1 \right)", r"\bigl[ #1 \bigr]", r"\qty(#1)", r"\Big\{#1\Big\}"],
    "E": ["e^{#1}", r"\exp\left(#1\right)", r"\mathrm{e}^{#1}"],
    "A": [r"\langle #1 \rangle", r"\left< #1 \right>", r"\expval{#1}", r"\mathbb{E}\left[#1\right]"],
    "I": [
        r"\int_{#1}^{#2} Dz\, #3",
        r"\int^{#2}_{#1} \mathcal{D}z\; #3",
        r"\int\limits_{#1}^{#2} \frac{\mathrm{d}z}{\sqrt{2\pi}} e^{-z^2/2} #3",
    ],
}
LAYOUTS = [
    r"\[ #1 = #2 \]",
    r"$$ #2 = #1 , $$",
    r"\begin{equation}\label{a} #1 = #2 . \end{equation}",
    "\\begin{align*} #1 &\n = #2 \\nonumber \\end{align*}",
    r"\begin{eqnarray} #2 & = & #1 \end{eqnarray}",
    r"\begin{equation}\begin{split} #1 \\ &= #2 \end{split}\end{equation}",
]


def filled(template, arguments):
    return re.sub(r"#(\d)", lambda match: arguments[int(match[1]) - 1], template)


def manuscript(draw, equation, has_slip):
    """Return a text with one equation, and its notation."""
    sites = list(re.finditer("«(.*?)¦(.*?)»", equation))
    slip = draw.choice(sites).start() if has_slip else None
    text = re.sub("«(.*?)¦(.*?)»", lambda site: site[1 + (site.start() == slip)], equation)
    names = sorted(set(re.findall(r"@(\w+)", text)))
    letters = dict(zip(names, draw.sample(LETTERS, len(names)), strict=True))
    notation = {letter: name for name, letter in letters.items() if name not in "ab"}
    if "mu" in names and draw.random() < 0.5:
        notation[letters["mu"]], letters["mu"] = "-mu", f"P[-{letters['mu']}]"
    innermost = re.compile(r"([FRPEAI])((?:\[[^\[\]]*\])+)(?!\[)")
    while match := innermost.search(text):
        spelt = filled(draw.choice(SPELLINGS[match[1]]), re.findall(r"\[(.*?)\]", match[2]))
        text = text[: match.start()] + spelt.translate(str.maketrans("[]E", "⟦⟧€")) + text[match.end() :]
    text = re.sub(
        r"@(\w+)", lambda name: f" {letters[name[1]]} ", text.translate(str.maketrans("⟦⟧€", "[]E"))
    )
    text = re.sub(r"P\[(.*?)\]", r"(\1)", text)
    return r"\newcommand{\ratio}[2]{\frac{#1}{#2}} " + filled(
        draw.choice(LAYOUTS), text.split(" = ")
    ), notation


@pytest.mark.parametrize("has_slip", [False, True], ids=["true", "slip"])
@pytest.mark.parametrize("model", EQUATIONS)
def test_renamed_and_respelt(tmp_path, model, has_slip):
    draw, wrong = random.Random(13), []
    for equation in EQUATIONS[model] * ROUNDS:
        text, notation = manuscript(draw, equation, has_slip)
        (tmp_path / "paper.tex").write_text(text)
        (verdict,) = check_latex(tmp_path / "paper.tex", model=model, notation=notation, time_limit=0.2)
        if not (verdict.repair if has_slip else verdict.verdict in ("proved", "agrees")):
            wrong.append(f"{text} {notation}: {verdict}")
    assert not wrong, "\n".join(wrong)


WORDS = r"""
    m q x z a n w_n w_2 \phi \chi \Delta_0 \Delta_1 \sigma \sigma_c \gamma \mu H(x) f(a) 0 1 2 0.5 99 + -
    - / = = = \equiv := < > \approx ( ) [ ] { } ^ _ ' ! | , . & \\ \quad $ \frac \frac{a}{b} \sqrt \int
    \int_0^\infty \int_a^b Dz dz \partial \dv \pdv{f}{a} \frac{d}{da} \sum_{k=0}^3 \langle \rangle \left(
    \right) \tanh \max \exp \log \Theta \delta \Phi e^ \infty \pm \text{for} \text{where} \tag
    \begin{cases} \end{cases} \hat \bar \mathbb{E} \Pr \Var \def \over \binom \overline \qty \underbrace
    \sum_i \prod_{i<j} x_i W_{ij} \mathbf{A} \det \| ^T O( \lim_{a\to0} \sim \le \begin{pmatrix} \end{pmatrix}
    \operatorname # \] \[ \dots
""".split()  # noqa: SIM905
SEEDS = [
    r"w_n(a) \equiv \int_{ - \infty }^ a Dz ( a - z )^ n , \quad w_2 = w_0 + a w_1",
    r"H(x) = \int_ x ^ \infty Dz \\ \frac{d}{da} H(a) = - e^{ - a ^ 2 / 2 } / \sqrt { 2 \pi }",
    r"x = \begin{cases} 0 & z < - \Delta_0 \\ z & \text{else} \end{cases} \quad ( \gamma = 0 )",
    r"\phi = \Pr [ x > 0 ] = \langle \Theta ( x ) \rangle _ z",
    r"\sum_{i<j} x_i x_j = \det ( \mathbf{A} ^T ) \le \lim_{a\to0} \| \mathbf{u} \| + O( a )",
    r"a \approx \sqrt { q } \text{ for } \sigma = 1",
]


def nonsense(draw):
    words = draw.choice(SEEDS).split() if draw.random() < 0.7 else draw.choices(WORDS, k=draw.randint(1, 12))
    for _ in range(draw.randint(1, 3)):
        place = draw.randrange(len(words) + 1)
        words[place : place + draw.randint(0, 2)] = draw.choices(WORDS, k=draw.randint(0, 2))
    return " ".join(words)


def test_nonsense_gets_a_verdict_or_a_reason(tmp_path):
    draw, crashes = random.Random(13), []
    for _ in range(25 * ROUNDS):
        text = nonsense(draw)
        (tmp_path / "paper.tex").write_text(rf"For ${nonsense(draw)}$, \[ {text} \] \[ 1 + 1 = 2 \]")
        try:
            found = check_latex(tmp_path / "paper.tex", model="lotka_volterra", time_limit=0)
            assert all(str(verdict) and verdict.line == 1 for verdict in found)
            assert found[-1].verdict == "agrees" or "\\def" in text
            assert not any(
                "could not be evaluated:" in each.note for each in check_latex(tmp_path / "paper.tex")
            )
            check("m", text, model="lotka_volterra", time_limit=0)
        except (dmft.InputError, dmft.ConvergenceError):
            pass
        except Exception as error:
            crashes.append(f"{(tmp_path / 'paper.tex').read_text()}: {error!r}")
    assert not crashes, "\n".join(crashes)
