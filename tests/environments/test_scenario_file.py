import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from isac_gym import Scenario, Source, load_scenario, save_scenario
from samples import scenarios

CLEAN = """# Café link
gamma = 0.9
budget = 2
budget_rule = "at_most"

[[sources]]
count = 5
success = [0.60, 0.80, 0.55]
cost = [5.0, 5.0, 5.0]
max_age = 50

[[sources]]
success = [1.0, 0.5, 0.0]
cost = [0.0, 1.0, 2.0]
weight = 2.0
"""
EXPECTED = Scenario(
    [Source((0.6, 0.8, 0.55), (5, 5, 5), 50)] * 5 + [Source((1, 0.5, 0), (0, 1, 2), None, 2)],
    0.9,
    2,
    "at_most",
)
SAVED_AS = {
    "clean": CLEAN.encode(),
    "format 1": ("format = 1\n" + CLEAN).encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "code page": CLEAN.encode("cp1252"),
    "upper case": CLEAN.upper().encode(),
    "integers for floats": CLEAN.replace(".0", "").encode(),
    "floats for integers": CLEAN.replace("= 50", "= 50.0").replace("t = 2\n", "t = 2.0\n").encode(),
    "word processor": CLEAN.replace('"at_most"', "“at_most”").replace(" ", "\u00a0").encode(),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "link.toml"


@pytest.mark.parametrize("form", SAVED_AS)
def test_each_form_gives_the_clean_result(path, form):
    path.write_bytes(SAVED_AS[form])
    assert load_scenario(path) == load_scenario(str(path)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.9", "0,9", "gamma.*decimal comma"),
        ("0.60, 0.80, 0.55", "0,60, 0,80, 0,55", "success.*decimal comma"),
        ("0.60, 0.80, 0.55", "\n0,60,\n0,80,\n0,05", "success.*decimal comma"),
        ("5.0, 5.0, 5.0", "5, 5,5, 6", "cost.*decimal comma"),
        ("0.60", "75", "table 1, success.*percentage, write 0.75"),
        ("0.9", "90%", "gamma.*percentage"),
        ("count = 5", "count = 1.000", "count.*thousands separator"),
        ("count = 5", "count = 2.5", "count must be an integer"),
        ("count = 5", "count = 1000000", "add up to at most"),
        ("max_age", "maxage", "did you mean 'max_age'"),
        ("[[sources]]", "[[source]]", "did you mean 'sources'"),
        ("gamma = 0.9", "", "gamma is missing"),
        ("cost = [0.0, 1.0, 2.0]", "", "table 2, cost is missing"),
        ("gamma = 0.9", "gamma = 0.9\nGamma = 0.5", "twice"),
        ("budget = 2", "weight = 2", "weight belongs under"),
        ("= 50", "= inf", "max_age.*left out for no cap"),
        ("weight = 2.0", "budget = 1", "budget belongs above"),
        ("gamma", "format = 2\ngamma", "upgrade"),
        ("0.9", "[" * 5000, "nested"),
        ("gamma", "a." * 5000 + "a", "parts"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_file_names_itself_the_key_and_the_cause(path, old, new, message):
    path.write_text(CLEAN.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=f"link.toml: .*{message}"):
        load_scenario(path)


def test_a_huge_file_is_refused(path):
    path.write_bytes(b"#" * 32_000_001)
    with pytest.raises(ValueError, match="at most 32 MB"):
        load_scenario(path)


def test_an_unknown_preset_suggests_the_nearest():
    with pytest.raises(ValueError, match="did you mean 'paper-small'"):
        load_scenario("paper_smal")


@given(scenarios(most_sources=6))
def test_saving_and_loading_agree(path, scenario):
    save_scenario(scenario, path)
    assert load_scenario(path) == scenario


@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.binary(max_size=12))
def test_a_damaged_file_loads_or_raises_a_value_error(path, start, length, junk):
    clean = CLEAN.encode()
    path.write_bytes(clean[:start] + junk + clean[start + length :])
    with contextlib.suppress(ValueError):
        assert isinstance(load_scenario(path), Scenario)
