from html.parser import HTMLParser
from pathlib import Path

import pytest
import sympy
from bs4 import BeautifulSoup
from click.testing import CliRunner
from matplotlib.figure import Figure

import dmft
from dmft._cli.main import main
from verification._report.content import Plot, Report, ReportRow, ReportSection
from verification._report.page import render
from verification._report.typeset import typeset

MARKUP = """<script>alert("&")</script>'><b onclick="x">"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data

    def values(self, *names):
        return [value for name, value in self.attributes if name in names]


def test_text_stays_text_in_every_place():
    plot = Plot(Figure(figsize=(1, 1)), MARKUP)
    row = ReportRow(
        MARKUP, MARKUP, MARKUP, {MARKUP: sympy.Symbol(MARKUP)}, {MARKUP: {MARKUP: MARKUP}}, MARKUP
    )
    section = ReportSection(MARKUP, [row, ReportRow(MARKUP, "refuted")], MARKUP, [{MARKUP: MARKUP}], [plot])
    page = Page(render(Report(MARKUP, [section], MARKUP, {MARKUP: MARKUP})))
    assert not {"script", "b"} & set(page.tags)
    assert not page.values("onclick")
    assert page.text.count(MARKUP) >= 20


def test_the_page_of_a_check_is_whole_and_refers_to_nothing_outside(tmp_path):
    manuscript, report = tmp_path / "a&b.tex", tmp_path / "report.html"
    manuscript.write_text(r"\[ \phi_1 = \Phi(\Delta_0), \quad m = <i> \Delta_0 \]")
    assert (
        CliRunner()
        .invoke(main, ["check", str(manuscript), "--model", "opinion", "-o", str(report)])
        .exit_code
        == 1
    )
    page = Page(report.read_text(encoding="utf-8"))
    for text in (
        "Check of a&b.tex",
        "Line 1: phi1",
        "1 refuted",
        "1 unread",
        "<i>",
        "seed",
        f"sympy {sympy.__version__}",
    ):
        assert text in page.text
    assert (page.tags.count("math"), page.tags.count("img")) == (3, 1)
    targets = {f"#{name}" for name in page.values("id")}
    assert all(link in targets or link.startswith("data:") for link in page.values("href", "src"))


def test_every_closed_form_is_typeset():
    assert all(typeset(form).startswith("<math") for form in dmft.derive().closed_forms.values())


@pytest.mark.parametrize(
    "source",
    [r"\text{<b onclick='x'>}", r"\href{javascript:x}{a}", r"\text{&lt;script&gt;}", r"\frac{<b>", "x^^"],
)
def test_tex_from_a_manuscript_stays_text(source):
    page = Page(typeset(source))
    assert not {"script", "b", "a"} & set(page.tags)
    assert not page.values("onclick", "href")


def test_each_step_links_to_what_it_rests_on(tmp_path):
    manuscript, report = Path(__file__).parent / "manuscripts" / "resources.tex", tmp_path / "report.html"
    assert CliRunner().invoke(main, ["check", str(manuscript), "-o", str(report)]).exit_code == 1
    rows = BeautifulSoup(report.read_text(encoding="utf-8"), "html.parser")
    (step,) = (row for row in rows("article") if row.h3.text == "followsLine 9")
    assert [rows.find(id=link["href"][1:]).h3.text for link in step("a")] == [
        "assumedLine 6",
        "assumedLine 7",
    ]
    assert len(step("math")) == 3
