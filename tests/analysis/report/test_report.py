import base64
import csv
import hashlib
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.cli import main
from spectral_epi.model.catalogue import example_path


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def figures(self):
        prefix = "data:image/svg+xml;base64,"
        assert all(source.startswith(prefix) for source in self.sources)
        return [ElementTree.fromstring(base64.b64decode(source[len(prefix) :])) for source in self.sources]


def rows(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.slow
def test_the_command_writes_a_whole_page_a_saved_file_and_tables(tmp_path):
    outputs = ["--report", tmp_path / "r.html", "--save", tmp_path / "r.json", "--csv", tmp_path / "tables"]
    assert main(["analyze", "sir_constant", "--set", "gamma=0.2", *map(str, outputs)]) == 0
    page, analysis = Page(tmp_path / "r.html"), epi.load_analysis(tmp_path / "r.json")
    checksum = hashlib.sha256(example_path("sir_constant").read_bytes()).hexdigest()
    for text in (checksum, np.__version__, f"{analysis.r0:.6g}", "days taken for years", "I -> R", "Endemic state: "):
        assert text in page.text
    assert len(page.figures()) >= 5 and plt.get_fignums() == []
    assert len(list((tmp_path / "tables").iterdir())) == 4


def test_names_stay_text_in_the_page(awkward, tmp_path):
    awkward.report(tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    for name in (*awkward.model.compartments, awkward.model.name, *awkward.model.checksums):
        assert name in page.text
    assert not page.tags & {"script", "b", "link"}
    labels = {text.strip() for figure in page.figures() for text in figure.itertext()}
    assert set(awkward.model.compartments) <= labels


def test_tables_hold_the_numbers_in_full(measles, tmp_path):
    summary, states, eigenvalues, profiles = map(rows, measles.to_csv(tmp_path / "new" / "folder"))
    state = measles.endemic[0]
    assert {row["quantity"]: row["value"] for row in summary}["r0"] == repr(measles.r0.value)
    assert (states[1]["verdict"], float(states[1]["share_I"])) == (state.verdict, state.prevalence["I"])
    (cycle,) = (row for row in eigenvalues if row["cycle"] == "1")
    assert complex(float(cycle["re"]), float(cycle["im"])) == state.spectrum.cycle.value
    endemic = {float(row["age"]): row for row in profiles if row["state"] == "1"}
    assert float(endemic[5]["share_S"]) == pytest.approx(state.profile["S"](5.0), rel=1e-13)
    assert np.trapezoid([float(row["density"]) for row in endemic.values()], list(endemic)) == pytest.approx(
        1, abs=1e-5
    )


def test_names_are_not_formulas_in_tables(awkward, tmp_path):
    assert rows(awkward.to_csv(tmp_path)[0])[0]["note"] == "'" + awkward.model.name


def test_tables_replace_an_earlier_export_but_nothing_else(constant, measles, tmp_path):
    constant.to_csv(tmp_path)
    assert "share_M" in rows(measles.to_csv(tmp_path)[1])[0]
    (tmp_path / "profiles.csv").write_text("my,own,data\n")
    with pytest.raises(epi.ModelError, match="not an earlier export"):
        constant.to_csv(tmp_path)
    assert (tmp_path / "profiles.csv").read_text() == "my,own,data\n"
    assert "share_M" in rows(tmp_path / "states.csv")[0]
    with pytest.raises(epi.ModelError, match="cannot be made a folder"):
        constant.to_csv(tmp_path / "states.csv")


@pytest.mark.slow
def test_the_page_leads_with_the_finding_and_draws_the_cycle_not_a_mode_of_the_old(tmp_path, monkeypatch):
    analysis, drawn = epi.analyze(epi.example("seir_vaccination")), []
    spectrum = analysis.endemic[0].spectrum
    assert spectrum.cycle.value != spectrum.dominant.value
    monkeypatch.setattr("spectral_epi.analysis.age_plots.eigenfunction", lambda mode, **_: drawn.append(mode))
    analysis.report(tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert drawn == [spectrum.cycle] and text.index("The infection can invade") < text.index("Summary")
