"""Files as engineers have them: cluttered workspaces, Octave's text, headers and late traces."""

import struct
import zlib

import control
import numpy as np
import pytest
from scipy.io import savemat

import eigenguard as eg
from eigenguard._formats.logs.traces import read_trace_file

A, C = np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]])


def is_the_cart(scenario):
    return np.array_equal(scenario.plant.A.toarray(), A) and np.array_equal(
        scenario.plant.C.toarray(), C
    )


@pytest.mark.parametrize("nested", [False, True])
def test_a_text_that_scipy_cannot_read_is_left_alone(tmp_path, nested):
    """MATLAB counts an emoji as two characters."""
    variables = {"note": "abcd", "A": A, "C": C, "Ts": 0.1}
    savemat(file := tmp_path / "plant.mat", {"sys": variables} if nested else variables)
    file.write_bytes(file.read_bytes().replace(b"abcd", "😀".encode()))
    assert is_the_cart(eg.load(file))


@pytest.mark.parametrize("nested", [False, True])
def test_millions_of_unrelated_cells_are_not_listed(tmp_path, nested):
    variables, count = {"A": A, "C": C, "Ts": 0.1}, 2_000_000
    savemat(file := tmp_path / "plant.mat", {"sys": variables} if nested else variables)
    body = struct.pack("<10I", 6, 8, 1, 0, 5, 8, 1, count, 1, 4) + b"junk\0\0\0\0"
    body += struct.pack("<II", 14, 0) * count
    packed = zlib.compress(struct.pack("<II", 14, len(body)) + body)
    file.write_bytes(file.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    assert is_the_cart(eg.load(file))
    with pytest.raises(eg.InputError, match="over the limit"):
        eg.from_dict({"A": {"file": file, "key": "junk{1}"}, "C": C})


OCTAVE = """# Created by Octave 8.4.0
# name: note
# type: sq_string
# elements: 1
# length: 4
cart


# name: sys
# type: scalar struct
# ndims: 2
 1 1
# length: 3
# name: A
# type: matrix
# rows: 2
# columns: 2
 1 0.1
 0 1


# name: C
# type: sparse matrix
# nnz: 1
# rows: 1
# columns: 2
1 1 1


# name: Ts
# type: scalar
0.25



# name: R
# type: diagonal matrix
# rows: 2
# columns: 2
2
3
"""


def test_octaves_text_and_an_ascii_save_are_read(tmp_path):
    (tmp_path / "plant.mat").write_text(OCTAVE.replace("\n", " \r\n"), "utf-16")
    scenario = eg.load(tmp_path / "plant.mat")
    assert is_the_cart(scenario)
    assert scenario.plant.dt == 0.25
    np.savetxt(tmp_path / "A.mat", A, fmt="%16.7e")
    keys = {"A": {"file": "A.mat"}, "C": {"file": "plant.mat", "key": "R"}}
    plant = eg.from_dict(keys, folder=tmp_path).plant
    assert (plant.A.toarray().tolist(), plant.C.diagonal().tolist()) == (A.tolist(), [2, 3])


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("delay", [0.0, 2.0])
def test_an_ss_object_is_read_unless_it_has_a_delay(tmp_path, version, delay):
    matio = pytest.importorskip("matio")
    from matio.utils.matclass import MatlabOpaque

    delays = np.array(
        [[(np.array([[delay]]), np.zeros((1, 1)))]], [("Input", "O"), ("Output", "O")]
    )
    data = {"a": A, "b": np.ones((2, 1)), "c": C, "d": np.zeros((1, 1)), "Ts": np.array([[0.1]])}
    inner = MatlabOpaque(properties=data | {"Delay": delays}, classname="ltipack.ssdata")
    system = MatlabOpaque(properties={"Data_": inner}, classname="ss")
    matio.save_to_mat(str(file := tmp_path / "plant.mat"), {"sys": system}, version=version)
    if delay:
        with pytest.raises(eg.InputError, match="sys has delays"):
            eg.load(file)
    else:
        assert is_the_cart(eg.load(file))


def test_an_e_that_is_no_descriptor_matrix_gets_advice_that_works(tmp_path):
    savemat(file := tmp_path / "plant.mat", {"A": A, "C": C, "E": [[0], [1]], "Ts": 1})
    with pytest.raises(eg.InputError, match="how a disturbance enters"):
        eg.load(file)
    keys = {
        "A": {"file": file, "key": "A"},
        "E": 1,
        "disturbance": {"G": {"file": file, "key": "E"}},
    }
    assert eg.from_dict(keys | {"C": C}).plant.disturbances.G.toarray().tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("dynamics", "named"),
    [
        ("pos,speed\n1,0.1\n0,1\n", False),
        ("speed,pos\n1,0\n0.1,1\n", True),
        (",Speed,Pos\npos,0.1,1\nspeed,1,0\n", True),
        (",pos,speed\nspeed,0,1\npos,1,0.1\n", False),
    ],
)
def test_headers_are_matched_by_name(tmp_path, dynamics, named):
    texts = {
        "A": dynamics,
        "C": "speed,pos\n0,1\n",
        "B": "speed,5\npos,0\n",
        "x0": "speed,pos\n3,4\n",
    }
    for key, text in texts.items():
        (tmp_path / f"{key}.csv").write_text(text)
    keys = {key: {"file": f"{key}.csv"} for key in texts}
    scenario = eg.from_dict(keys | ({"states": ["pos", "speed"]} if named else {}), folder=tmp_path)
    assert is_the_cart(scenario)
    assert (scenario.plant.B.toarray().tolist(), scenario.x0.tolist()) == ([[0], [5]], [4, 3])


def test_outputs_with_one_name_are_all_kept():
    rows = [[1, 0], [1, 0], [0, 1]]
    repeated = control.ss(np.eye(2), [[0], [1]], rows, 0, 1, outputs=["speed", "speed", "pos"])
    indexed = control.ss(np.eye(2), [[0], [1]], rows, 0, 1)[[0, 0, 2], :]
    for system in repeated, indexed:
        assert eg.from_statespace(system).plant.C.toarray().tolist() == rows


@pytest.mark.parametrize(
    ("first", "start", "speed"), [(430, None, 11), (430, 0, 8), (430, 435, 14), (100, None, 8)]
)
def test_a_trace_that_starts_late_counts_from_its_first_row(tmp_path, first, start, speed):
    (tmp_path / "v.csv").write_text(
        f"time (s),speed (m/s)\n{first},8\n{first + 10},14\n{first + 20},14\n"
    )
    reference = {"trace": {"file": "v.csv", "start": start}}
    keys = {"platoon": {"vehicles": 2, "dt": 0.1, "reference": reference}}
    scenario = eg.from_dict(keys | {"simulation": {"steps": 50, "noise": "none"}}, folder=tmp_path)
    assert eg.simulate(scenario).to_dict()["final"]["state"]["v1"][1] == pytest.approx(
        speed, abs=0.6
    )
    assert any("starts at 430 s" in w for w in scenario.warnings) == (speed == 11)


@pytest.mark.parametrize(
    ("heading", "stamps", "seconds"),
    [
        ("Time (h:min)", "08:00 08:01 09:30", [0, 60, 5400]),
        ("time", "23:30 23:45 00:00", [0, 900, 1800]),
        ("Time (HHMM)", "0858 0859 0900", [0, 60, 120]),
        ("timestamp", "20240131085959 20240131090000", [0, 1]),
        ("time (yymmdd)", "240131 240201", [0, 86400]),
        ("time (yyyymmddhh)", "2025013123 2025020100", [0, 3600]),
        ("time (hhmmss)", "140559.5 140600.0", [0, 0.5]),
        ("time (mmss)", "59 100", [0, 1]),
        ("time", "20250131140559500 20250131140600000", [0, 0.5]),
        ("time_since_start_ms", "0 1000", [0, 1]),
        *((heading, "0 2", [0, 2]) for heading in ["Time of day", "seconds since start of day"]),
        *(
            (heading, "0 2000", [0, 2])
            for heading in ["Time [mS]", "time milli-seconds", "TIMEMSEC"]
        ),
        *((heading, "0 2e6", [0, 2]) for heading in ["time_uS", "time (Micro Seconds)"]),
    ],
)
def test_more_spellings_of_a_clock(tmp_path, heading, stamps, seconds):
    rows = "".join(f"{stamp},1\n" for stamp in stamps.split())
    (tmp_path / "v.csv").write_text(f"{heading},speed (m/s)\n{rows}")
    times, _ = read_trace_file(tmp_path / "v.csv", None, None, None, None, "trace", warnings := [])
    assert (times.tolist(), warnings) == (pytest.approx(seconds), [])


def test_a_date_and_an_hour_cross_midnight(tmp_path):
    (tmp_path / "log.csv").write_text(
        "date,hour,y1\n31.01.2024,23,0\n01.02.2024,0,0\n01.02.2024,1,0\n"
    )
    found = eg.detect(eg.from_dict({"A": 0, "C": 1, "dt": 3600}), tmp_path / "log.csv").to_dict()
    assert (found["rows"], found["missing_steps"]) == (3, 0)


@pytest.mark.parametrize("header", ["v,p", "v (m/s),p (m)", "# v,p", "x2,x1"])
def test_a_header_goes_by_its_own_agent_and_axis(tmp_path, header):
    (tmp_path / "C.csv").write_text(f"{header}\n1,0\n2,0\n")
    (tmp_path / "A.csv").write_text(",v,p\nv_dot,1,0\np_dot,0.1,1\n")
    one = {"name": "a", "states": ["p", "v"], "outputs": ["v", "p"], "A": {"file": "A.csv"}}
    other = {"name": "b", "states": ["v", "p"], "A": A}
    agents = [one | {"C": {"a": {"file": "C.csv"}}}, other]
    plant = eg.from_dict({"agents": agents}, folder=tmp_path).plant
    assert plant.A.toarray()[:2, :2].tolist() == A.tolist()
    assert plant.C.toarray().tolist() == [[0, 1, 0, 0], [0, 2, 0, 0]]


def test_a_header_that_half_matches_is_refused(tmp_path):
    (tmp_path / "C.csv").write_text("v,pos\n1,0\n")
    with pytest.raises(eg.InputError, match="in another place"):
        eg.from_dict({"A": A, "states": ["p", "v"], "C": {"file": "C.csv"}}, folder=tmp_path)


def test_an_empty_first_cell_below_a_header_is_no_second_header(tmp_path):
    (tmp_path / "C.csv").write_text("v,p\n,0\n2,0.25\n")
    with pytest.raises(eg.InputError, match="column 1 is empty"):
        eg.from_dict({"A": A, "C": {"file": "C.csv"}}, folder=tmp_path)


@pytest.mark.parametrize(
    ("text", "states", "swapped"),
    [
        ("x2,x1\n1,2\n3,4", ["x2", "x1"], False),
        ("# state is not v p\n1 2\n3 4", ["p", "v"], False),
        ("# dynamics p\n1 2\n3 4", ["p", "v"], False),
        ("x0,x1\n1,2\n3,4", None, False),
        ("v,p\nmps,m\n1,2\n3,4", ["p", "v"], True),
        (",v,p\np_dot,3,4\nv_dot,1,2", ["p", "v"], True),
        ("# v,p\n1 2\n3 4", ["p", "v"], True),
        ("# v p\n1,2\n3,4", ["p", "v"], True),
        ("T(out),T(in)\n1,2\n3,4", ["T(in)", "T(out)"], True),
    ],
)
def test_only_the_states_names_reorder_a_matrix(tmp_path, text, states, swapped):
    (tmp_path / "A.csv").write_text(text)
    agents = [{"name": "a", "C": [1, 0]} | ({"states": states} if states else {})]
    plant = eg.from_dict({"A": {"file": "A.csv"}, "agents": agents}, folder=tmp_path).plant
    assert plant.A.toarray().tolist() == ([[4, 3], [2, 1]] if swapped else [[1, 2], [3, 4]])


def test_a_platoons_start_is_matched_by_name_and_keeps_its_vehicles_in_order(tmp_path):
    (tmp_path / "x0.csv").write_text("speed,position,acceleration\n1,50,0\n2,25,0\n3,0,0\n")
    scenario = eg.from_dict({"platoon": {"vehicles": 3, "x0": {"file": "x0.csv"}}}, folder=tmp_path)
    assert scenario.x0.tolist() == [50, 1, 0, 25, 2, 0, 0, 3, 0]


def test_a_counter_that_looks_like_a_date_stays_a_counter(tmp_path):
    (tmp_path / "v.csv").write_text("time,speed (m/s)\n20250130,1\n20250131,1\n20250132,1\n")
    assert read_trace_file(tmp_path / "v.csv", None, None, None, None, "", [])[0].tolist() == [
        0,
        1,
        2,
    ]
