"""A model file's keys for tables, and its hints about TOML."""

import pytest

import spectral_epi as epi

MODEL = """format = 1
compartments = ["S", "I", "R"]
infected = ["I"]
[population]
max_age = 90
mortality = 0.01
[forces.foi]
source = "I"
r0 = 5
kernel = 1
[flows]
"S -> I" = "foi"
"I -> R" = 50
"""


@pytest.fixture
def load(tmp_path):
    def load(old, new, table=b""):
        (tmp_path / "t.csv").write_bytes(table)
        (tmp_path / "m.toml").write_text(MODEL.replace(old, new), "utf-8")
        return epi.load(tmp_path / "m.toml")

    return load


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"I -> R"', "I -> R", 'in quotes: "I -> R"'),
        ('"I -> R"', "I->R", 'in quotes: "I -> R"'),
        ("0.01", r'{ file = "C:\Users\me\life.csv" }', "forward slashes"),
        ("0.01", r'{ file = "data\table.csv" }', "mortality.file.*forward slashes"),
        ("r0 = 5", "r0\u00a0= 5", "line 9.*non-breaking space"),
        ("= 50\n", "= 50\u00a0", "non-breaking space"),
        ("r0 = 5", "\u200br0 = 5", "invisible character"),
        ("0.01", "0,01", "decimals take a point"),
    ],
)
def test_hints(load, old, new, words):
    with pytest.raises(epi.ModelError, match=f"m.toml.*{words}"):
        load(old, new)


def test_an_encoding_and_values_missing_beyond_the_last_age(load):
    table = "стать,age,mx\nж,0,0.02\nж,50,0.03\nж,90,.\n".encode("cp855")
    model = load("0.01", '{ file = "t.csv", encoding = "cp855", where = { "стать" = "ж" } }', table)
    assert model.population.mortality.values == (0.02, 0.03)


def test_notes_on_a_table_become_warnings(load):
    model = load("0.01", '{ file = "t.csv" }', b"age,mx\n0-39,0.002\n40-69,0.01\n70+,0.1\nInfants,0.02\n")
    (warning,) = epi.check(model).warnings
    assert "population.mortality: t.csv, row 5: 'Infants'" in warning


def test_a_settings_where_adds_to_its_parents(load):
    rows = [("A", "home", 1), ("A", "work", 2), ("B", "home", 4), ("B", "work", 8)]
    table = "land,set,age,0-39,40+\n" + "".join(
        f"{a},{b},{age},{n},{n}\n" for a, b, n in rows for age in ("0-39", "40+")
    )
    contacts = (
        'contacts = { file = "t.csv", where = { land = "A" }, participants = "rows", per = "day", '
        'settings.home.where = { set = "home" }, settings.work.where = { set = "work", land = "B" } }'
    )
    model = load("kernel = 1", contacts, table.encode())
    assert epi.check(model).mixing["foi"].mean_contacts == pytest.approx(2 * (1 + 8))
