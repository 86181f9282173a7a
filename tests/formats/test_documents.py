import json

import pytest
from refusals import refused

from eigenguard._errors import InputError
from eigenguard._formats import from_dict, limits, load, locate, read_document, to_dict

YAML = """\
dt: 1e-3
agents:
  - name: Süd
    A:
      - [1, 1e-3]
      - [0, 1]
    C: {Süd: [1, 0]}
  - name: no
    C: [0, 1]
links: [[Süd, no]]
"""
DOCUMENT = {
    "dt": 0.001,
    "agents": [
        {"name": "Süd", "A": [[1, 0.001], [0, 1]], "C": {"Süd": [1, 0]}},
        {"name": "no", "C": [0, 1]},
    ],
    "links": [["Süd", "no"]],
}
JSON = json.dumps(DOCUMENT, indent="\t", ensure_ascii=False)
LONG = "# " + "padding " * 3000 + "\n"
"""Long enough for the C parser to be tried."""


@pytest.fixture
def read(tmp_path):
    def read(text, suffix=".yaml", encoding="utf-8"):
        path = tmp_path / f"scenario{suffix}"
        path.write_bytes(text.encode(encoding))
        return load(path)

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("text", "suffix"), [(YAML, ".YML"), (JSON, ".json")], ids=["yaml", "json"]
)
def test_encodings_and_line_ends(read, text, suffix, encoding, line_end):
    scenario = read(text.replace("\n", line_end), suffix, encoding)
    assert to_dict(scenario.replace(warnings=())) == to_dict(from_dict(DOCUMENT))
    assert bool(scenario.warnings) == (encoding == "cp1252")


@pytest.mark.parametrize("padding", ["", LONG], ids=["short", "long"])
@pytest.mark.parametrize(
    "name", ["no", "on", "7", "007", "1.10", "1e3", "2025-01-31", "1:30", "'7'"]
)
def test_names_keep_their_spelling(read, name, padding):
    scenario = read(
        padding + YAML.replace("Süd", name).replace("no\n    C", "b\n    C")[:-6] + " b]]"
    )
    assert scenario.plant.names == (name.strip("'"), "b")


def test_accents_and_spaces_as_other_systems_write_them(read):
    text = YAML.replace("{Süd", "{Su\u0308d").replace("dt: ", "dt:\xa0")
    assert to_dict(read(text)) == to_dict(from_dict(DOCUMENT))


def test_anchors_and_merges(read):
    text = "agents:\n- &car {name: a, A: &one [[2]], C: [1, 0]}\n- {<<: *car, name: b, B: *one}"
    plant = read(text).plant
    assert (plant.names, plant.B.toarray().tolist()) == (("a", "b"), [[0], [2]])


@pytest.mark.parametrize("padding", ["", LONG], ids=["short", "long"])
@pytest.mark.parametrize(
    ("old", "new", "words", "line"),
    [
        ("links", "lnks", "Did you mean 'links'", 10),
        ("- [0, 1]", "- [0, one]", "agents['Süd'].A[1]", 6),
        ("{Süd: [1, 0]}", "{Sud: [1, 0]}", "Did you mean 'Süd'", 7),
        ("C: [0, 1]", "C: [0, .nan]", "NaN", 9),
        ("name: no", "name: true", "quotes", 8),
        ("- name: no\n    C", "- C", "missing", 8),
        ("links", "noise: {process: 0,5}\nlinks", "decimal point", 10),
        ("links", "dt: 2\nlinks", "repeated", 10),
        ("C: [0, 1]", "C: [0, 1", "invalid YAML", 10),
        ("    C: [0", "\tC: [0", "tabs", 9),
        ("1e-3\n", "!!python/object/apply:os.getcwd []\n", "tag", 1),
        ("1e-3\n", "&self [*self]\n", "alias", 1),
        ("1e-3\n", "[" * 200 + "]" * 200 + "\n", "nested", 1),
        ("links", "---\nlinks", "second document", 10),
    ],
    ids=lambda value: str(value)[:20],
)
def test_yaml_errors_give_file_and_line(read, old, new, words, line, padding):
    with refused("scenario.yaml", words, line=line + bool(padding)):
        read(padding + YAML.replace(old, new))


@pytest.mark.parametrize(
    ("text", "words", "line"),
    [
        ('{\n\t"platoon": 3,\n\t"budget": "much"\n}', "budget", 3),
        ('{\n"platoon": 3,\n"platoon": 4}', "repeated", 3),
        ('{"platoon": 3,\n}', "invalid JSON", 2),
        ("[" * 100_000, "nested", None),
        ('{"dt": ' + "1" * 5000 + "}", "digits", None),
        ("[1]", "not a scenario", None),
        ("", "empty", None),
        ("\0\1\2\0\0\3", "binary", None),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_json_errors(read, text, words, line):
    with refused("scenario.json", words, line=line):
        read(text, ".json")


def test_aliases_cannot_blow_a_file_up(read):
    levels = [f"l{n + 1}: &l{n + 1} [{', '.join([f'*l{n}'] * 10)}]" for n in range(12)]
    with refused("aliases expand", line=9):
        read("\n".join(["l0: &l0 1", *levels]))


def test_files_that_cannot_be_read(tmp_path, read):
    read(YAML)
    with refused("no such file", "Did you mean 'scenario.yaml'"):
        load(tmp_path / "senario.yaml")
    with refused("not a regular file"):
        load(tmp_path)
    with refused("not a scenario"):
        read(YAML, ".csv")
    with refused("power grids", field="meters"):
        load(tmp_path / "scenario.yaml", meters="scada")
    with (tmp_path / "huge.json").open("wb") as stream:
        stream.truncate(limits.FILE_BYTES + 1)
    with refused("limit"):
        load(tmp_path / "huge.json")


def test_a_document_can_be_changed_before_it_is_built(tmp_path, read):
    read("platoon: {vehicles: 2}")
    document = read_document(tmp_path / "scenario.yaml")
    document["platoon"]["vehicles"] = 7
    assert len(from_dict(document).plant) == 7


def test_a_later_error_can_be_given_its_line(tmp_path, read):
    read(YAML)
    error = InputError("unstabilisable", field="agents['no'].B")
    locate(error, tmp_path / "scenario.yaml")
    assert (error.file, error.line) == (str(tmp_path / "scenario.yaml"), 8)


@pytest.mark.parametrize("padding", ["", LONG], ids=["short", "long"])
def test_tabs_may_stand_anywhere_but_in_the_indentation(read, padding):
    text = YAML.replace(": ", ":\t").replace(", ", ",\t").replace("\n", "\t\n\t\n\t# note\n")
    scenario = read(padding + text + 'name:\t"a\tb"')
    assert to_dict(scenario) == to_dict(from_dict(DOCUMENT | {"name": "a\tb"}))


def test_the_code_page_is_reported_beside_the_files_own_warnings(read):
    own, guess = read(YAML + "warnings: [Draft.]", encoding="cp1252").warnings
    assert (own, "Windows-1252" in guess) == ("Draft.", True)
