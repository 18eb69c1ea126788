"""The keys of strata: what they mean, their files, and their refusals."""

import json
import pickle

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.equations.problem import bind
from spectral_epi.equations.system import System
from spectral_epi.model.inline import from_inlined, inlined

MODEL = """
format = 1
compartments = ["S", "I"]
infected = ["I"]
controls = ["coverage"]
[strata.place]
levels = { town = "1 / 4", farms = 0.75 }
[parameters]
coverage = { town = 0.2, farms = 0.1 }
beta = { town = 9, farms = "2 * 2" }
[population]
ages = false
mortality = 0.5
[forces.foi]
source = "I"
kernel = "beta"
mixing = { place = [[0.8, 0.2], [0.1, 0.9]] }
[flows]
"S -> I" = "(1 - coverage) * foi"
"I -> S" = 1.5
"""
MATRIX, LEVELS = "[[0.8, 0.2], [0.1, 0.9]]", '{ town = "1 / 4", farms = 0.75 }'


@pytest.fixture
def load(tmp_path):
    def changed(*pairs):
        text = MODEL
        for old, new in zip(pairs[::2], pairs[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "model.toml").write_text(text)
        return epi.load(tmp_path / "model.toml")

    return changed


def radius(rates, matrix=((0.8, 0.2), (0.1, 0.9))):
    return np.abs(np.linalg.eigvals(np.array(rates)[:, None] * matrix / 2)).max()


def test_r0_is_that_of_the_matrix_of_levels(load):
    analysis = epi.analyze(load())
    assert analysis.r0.value == pytest.approx(radius([9, 4]), rel=1e-12)
    assert analysis.reproduction_number.value == pytest.approx(radius([9 * 0.8, 4 * 0.9]), rel=1e-12)


def test_one_value_has_a_name_of_its_own(load):
    model = load('kernel = "beta"', 'kernel = "beta.farms"', MATRIX, '{ within = "coverage.town + 0.5" }')
    assert model.controls == ("coverage.town", "coverage.farms")
    assert epi.analyze(model.with_parameters({"beta.farms": 6})).r0.value == pytest.approx(3, rel=1e-12)
    assert model.with_parameters(beta=1, coverage={"farms": 0}).parameters == {
        "coverage.town": 0.2,
        "coverage.farms": 0,
        "beta.town": 1,
        "beta.farms": 1,
    }
    with pytest.raises(epi.ModelError, match=r"value for each level. Name one, as in beta\.town"):
        epi.critical_value(model, "beta")


def test_within_may_differ_by_level(load):
    model = load(MATRIX, '{ within = "stay" }', "[parameters]", "[parameters]\nstay = { town = 0.5, farms = 0.2 }")
    matrix = np.diag([0.5, 0.2]) + np.outer([0.5, 0.8], [0.25, 0.75])
    assert epi.analyze(model).r0.value == pytest.approx(radius([9, 4], matrix), rel=1e-12)


def test_a_level_meets_the_prevalence_among_the_living(load):
    """Deaths shrink each isolated level, whose prevalence is then that of a model of its own."""
    model = load(MATRIX, "{ within = 1 }", '"I -> S" = 1.5', '"I -> S" = 1\n"I ->" = 0.5').with_parameters(coverage=0)
    (state,) = (state for state in epi.analyze(model).states if state.verdict == "stable")
    shares = 1 - 2 / np.array([9, 4])
    sizes = np.array([0.25, 0.75]) / (1 + shares)
    assert state.prevalence["I"] == pytest.approx(shares @ sizes / sizes.sum(), rel=1e-9)


@pytest.mark.parametrize("incidence", ["frequency", "density"])
def test_the_slope_of_the_forces_follows_the_sizes_of_crossed_levels(load, incidence):
    model = load(
        *("[parameters]", '[strata.sex]\nlevels = ["f", "m", "x"]\n[parameters]'),
        *(MATRIX, f'{MATRIX}, sex = {{ within = 0.3 }} }}\nincidence = "{incidence}" #'),
    )
    problem = bind(model)
    forces = System.on(problem, epi.analyze(model).disease_free.generator()._operator.mesh, (1.0,)).feedback.forces
    x, y = np.zeros(6), np.random.default_rng(0).uniform(0.1, 1, 13)
    differences = [forces.close(x, y + step) - forces.close(x, y - step) for step in 1e-6 * np.eye(13)]
    assert forces.slope(x, y)[1] == pytest.approx(np.array(differences).T / 2e-6, rel=1e-6, abs=1e-6)


def test_levels_their_values_and_their_mixing_come_from_files(load, tmp_path):
    (tmp_path / "places.csv").write_text("year,name,people,rate\n2020,town,100,9\n2020,farms,300,4\n2021,town,1,1\n")
    (tmp_path / "travel.csv").write_text(",farms,town\nfarms,0.9,0.1\ntown,0.2,0.8\n")
    source = 'file = "places.csv", where = { year = 2020 }'
    model = load(
        *(LEVELS, f'{{ {source}, column = "people" }}'),
        *('{ town = 9, farms = "2 * 2" }', f'{{ {source}, level_column = "name", column = "rate" }}'),
        *(MATRIX, '{ file = "travel.csv" }'),
    )
    assert {"places.csv", "travel.csv"} <= set(model.checksums)
    wanted = epi.analyze(load()).endemic[0].prevalence
    copies = from_inlined(json.loads(json.dumps(inlined(model)))), pickle.loads(pickle.dumps(model))
    for own in (model, *copies):
        assert epi.analyze(own).endemic[0].prevalence == pytest.approx(wanted, rel=1e-12)
    assert load(LEVELS, f"{{ {source} }}").strata["place"].levels == ["town", "farms"]
    with pytest.raises(epi.ModelError, match=r"rows 2 and 4: they are of the same level.*where"):
        load(LEVELS, '{ file = "places.csv", level_column = "name" }')
    with pytest.raises(epi.ModelError, match="row for 'town', but no column"):
        load(MATRIX, f"{{ {source} }}")


def test_pandas_gives_values_and_matrices_by_their_labels(load):
    pandas, model = pytest.importorskip("pandas"), load()
    matrix = pandas.DataFrame([[0.9, 0.1], [0.2, 0.8]], ["farms", "town"], ["farms", "town"])
    model = epi.Model(
        *(model.compartments, model.infected, model.population),
        {"foi": epi.Force("I", "beta", mixing={"place": matrix})},
        {"S -> I": "foi", "I -> S": lambda tau, beta: 1.5 + 0 * beta * tau},
        {"beta": pandas.Series({"farms": 4, "town": 9})},
        strata={"place": epi.Stratum(pandas.Series({"town": 0.25, "farms": 0.75}))},
    )
    assert epi.analyze(model).r0.value == pytest.approx(radius([9, 4]), rel=1e-12)


def test_a_saved_analysis_keeps_its_strata(load, tmp_path):
    analysis = epi.analyze(load("[parameters]", 'moves = { "town -> farms" = "beta / 100" }\n[parameters]'))
    analysis.save(tmp_path / "saved.json")
    loaded = epi.load_analysis(tmp_path / "saved.json")
    assert inlined(loaded.model) == inlined(analysis.model) and epi.analyze(loaded.model).r0 == analysis.r0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("town = 0.2", "twon = 0.2", r"parameters\.coverage\.twon: place has no level 'twon'. Did you mean 'town'"),
        ("town = 0.2, ", "", r"parameters\.coverage: there is no value for 'town'"),
        ("{ town = 0.2, farms = 0.1 }", "{}", r"parameters\.coverage: the table is empty"),
        ("farms = 0.1", "farms = [1]", r"parameters\.coverage\.farms: expected a number"),
        ("0.75", "0.7", r"strata\.place\.levels: the shares sum to 0\.95"),
        (LEVELS, "{ town = 1, farms = 0 }", "nobody is born in 'farms' or moves there"),
        (LEVELS, '["town", "farms", "town"]', "'town' is listed twice"),
        (LEVELS, "[1, 2]", "1 cannot name a level"),
        (LEVELS, str([f"d{k}" for k in range(201)]), "201 combinations of levels; the limit is 200"),
        (
            "[parameters]",
            '[strata.x]\nlevels = ["town"]\n[parameters]',
            r"strata\.x\.levels: 'town' is a level of place",
        ),
        ("[parameters]", 'moves = { "town -> sea" = 1 }\n[parameters]', r"moves.*place has no level 'sea'"),
        ("[parameters]", 'moves = { "town -> town" = 1 }\n[parameters]', "this move goes nowhere"),
        ("[parameters]", 'moves = { "town -> farms" = "foi" }\n[parameters]', "unknown name 'foi'"),
        (f"[strata.place]\nlevels = {LEVELS}", "", r"Values by level need a stratum"),
        (MATRIX, "[[1]]", r"forces\.foi\.mixing\.place: the matrix has 1 rows, but place has 2 levels"),
        (MATRIX, "[[1, 0], [1]]", "row 2 has 1 entries"),
        (MATRIX, "[[1, 0], [1, -1]]", "row 2, column 2 is -1"),
        (MATRIX, "{ within = 1.2 }", r"mixing\.place\.within: it is 1\.2"),
        (MATRIX, "{ withn = 1 }", "Did you mean 'within'"),
        ("{ place =", "{ plaice =", "no stratum 'plaice'. Did you mean 'place'"),
        ('"beta"', '"beta.sea"', r"unknown name 'beta\.sea'"),
        ("mortality = 0.5", 'mortality = "beta"', r"population\.mortality: beta has a value for each level.*vital"),
        ('kernel = "beta"', 'kernel = 1\nr0 = "beta"', r"forces\.foi\.r0: beta has a value for each level"),
        ('["coverage"]', '["coverage.sea"]', r"controls: 'coverage\.sea' is not a parameter"),
    ],
)
def test_a_mistake_is_refused_with_its_key(load, old, new, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.analyze(load(old, new))


def test_a_move_cannot_carry_the_time_since_entry(load):
    with pytest.raises(epi.ModelError, match="I is followed in tau"):
        load("[parameters]", 'moves = { "town -> farms" = 1 }\n[parameters]', "1.5", '{ duration = "fixed", mean = 1 }')


def test_a_pool_has_no_level(load):
    pool = "[strata.place]", 'pools = ["W"]\n[strata.place]', '"I -> S"'
    with pytest.raises(epi.ModelError, match="beta has a value for each level, but a pool has no level"):
        load(*pool, '"W ->" = "beta"\n"I -> S"')
    with pytest.raises(epi.ModelError, match=r"mixing: this force acts on a pool"):
        load(*pool, '"-> W" = "foi"\n"W ->" = 1\n"I -> S"', '"beta"', "1")


def test_the_sensitivity_by_age_follows_the_size_of_each_level(load):
    """Those who are moved to V die sooner, which shrinks the levels unequally."""
    model = load(
        *('["S", "I"]', '["S", "I", "V"]', "ages = false", "max_age = 8"),
        *('"I -> S" = 1.5', '"I -> S" = 1.5\n"S -> V" = "0.1 + more"\n"V ->" = "beta / 5"'),
        *("[parameters]", "[parameters]\nmore = 0"),
    )
    up, down = (epi.analyze(model.with_parameters(more=step)).reproduction_number.value for step in (1e-5, -1e-5))
    found = epi.sensitivity_by_age(model, "S -> V")
    assert found.by_rate.integral() == pytest.approx((up - down) / 2e-5, rel=1e-6)
