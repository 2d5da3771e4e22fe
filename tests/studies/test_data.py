"""Data as people save them read like clean data, and doubtful data get an error that names the place."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mesolve
from mesolve import SchemeError
from mesolve.studies.likelihood.driver import likelihood_of

SCHEME = mesolve.parse("0 -> A @ 4\nA -> B @ 1\nB -> 0 @ 1")
CLEAN = pd.DataFrame({"time": [0, 0.5, 1.25], "A": [3, 12, 1500], "B": [0, 1, 2]})


def read(data, kind=None, columns=None, scheme=SCHEME):
    return likelihood_of(scheme, data, kind, columns).data


def saved(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def assert_clean(data):
    assert (data.kind, data.times.tolist()) == ("trajectories", CLEAN.time.tolist())
    assert data.counts.tolist() == CLEAN[["A", "B"]].values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.to_csv(),
        CLEAN.astype(float).to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
        CLEAN.to_csv(index=False, sep=";", decimal=",").encode("utf-8-sig"),
        CLEAN.to_string(),
        "Zählung of A, B\n\nTime (h);a;b;Notiz\n0;3;0;früh\n;;;\n0,5;12,0;1\n1,25;1 500;2;\n".encode("cp1252"),
        "# seed 1, time step 2\n# t A B\n0.0e+00 3.0e+00 0\n5.0e-01   1.2e+01 1 # late\n\n# more\n1.25 1.5e3 2",
        '"time" "A" "B"\n"1" 0 3 0\n"2" 0.5 12 1\n"3" 1.25 1500 2\n',
        'B, time, A,\r0, 0, 3,\r1, "0,5", 12,\rB, time, A,\r2, "1,25", 1500,\r',
        'time,A,B,note\n0,3,0,"two\nlines"\n0.5,12,1,"a, b"\n1.25,"1,500.0",2,#3\n',
        "time\tA\tB\n0\t3\t0\n0.5\t12\t1\n1.25\t1,500\t2\nTotal\t1515\t3\n",
        "time;A;B\n0;3;0\n0,5;12;1\n1,25;1.500;2\n",
        "run,time,A,B\nrun #1,0,3,0\nrun #1,0.5,12,1\nrun #1,1.25,1500,2\n",
        "time,A,B\n(h),molecules,-\n0,3,0\n0.5,12,1\n1.25,1500,2\n",
        "run\ttime\tA\tB\n1 a\xa0b\t0\t3\t0\n1 a b\t0.5\t12\t1\n1 a  b\t1.25\t1500\t2\n",
        "sep=;\ntime;A;B\n0;3;0\n0.5;12;1\n1.25;1500;2\n",
    ],
)
def test_text_as_people_save_it(content, tmp_path):
    assert_clean(read(saved(tmp_path, content)))


def test_a_workbook_with_a_title_and_notes(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        pd.DataFrame({"About": ["counts of A"]}).to_excel(book, sheet_name="notes")
        pd.DataFrame({"Experiment 3": []}).to_excel(book, sheet_name="counts", index=False)
        CLEAN.to_excel(book, sheet_name="counts", startrow=2, startcol=1)
    assert_clean(read(path))
    with pd.ExcelWriter(path) as book:
        CLEAN.assign(B=[0, 1.5, 2]).to_excel(book, startrow=3)
    with pytest.raises(SchemeError, match="row 6, column 'B'"):
        read(path)
    with pd.ExcelWriter(path) as book:
        CLEAN.to_excel(book, sheet_name="one")
        CLEAN.to_excel(book, sheet_name="two")
    with pytest.raises(SchemeError, match="several sheets: one, two"):
        read(path)


def test_objects_in_memory_and_netcdf(tmp_path):
    dataset = CLEAN.set_index("time").to_xarray()
    dataset.to_netcdf(tmp_path / "data.nc")
    for data in (
        CLEAN,
        CLEAN.set_index("time"),
        CLEAN.astype(str),
        CLEAN.convert_dtypes(),
        dataset,
        tmp_path / "data.nc",
    ):
        assert_clean(read(data))
    assert read(xr.concat([dataset, dataset], "sample")).summary == "trajectories of A, B: 6 rows in 2 runs"
    assert read([dataset, CLEAN, CLEAN[:1]]).summary.endswith("7 rows in 3 runs, 1 of them with only one row")
    assert read(dataset.A).summary == read(CLEAN.set_index("time").A).summary == read(CLEAN[["time", "A"]]).summary


def test_columns_by_name_or_in_order(tmp_path):
    named = CLEAN.rename(columns={"time": "day", "A": "mRNA"}).assign(A=-1)
    assert_clean(read(named, columns={"day": "time", "mRNA": "A"}))
    assert_clean(read(saved(tmp_path, "7 0 3 0\n7 0.5 12 1\n7 1.25 1500 2"), columns=[None, "time", "A", "B"]))
    assert_clean(read(saved(tmp_path, "x,y,z\n" + CLEAN.to_csv(header=False, index=False)), columns=["time", "A", "B"]))
    assert read(CLEAN, columns={"B": None}).summary.endswith("summed over B; ignored columns B")


def test_species_keep_their_names():
    scheme = mesolve.parse("0 <-> count @ 1, 1\n0 <-> T @ 1, 1")
    assert (
        read({"count": [1, 2], "T": [0, 0], "t": [1, 1]}, scheme=scheme).summary
        == "2 independent snapshots of count, T at t=1"
    )
    with pytest.raises(SchemeError, match="could be T or time"):
        read({"t": [1, 2]}, scheme=scheme)


@pytest.mark.parametrize(
    ("data", "kind", "summary"),
    [
        ({"time": [1, 2, 1], "A": [0, 1, 2]}, None, "3 independent snapshots of A at 2 times; summed over B"),
        ({"time": [1, 2], "A": [0, 1], "count": [5, 6]}, None, "11 independent snapshots"),
        ({"time": [1, 2], "A": [0, 1], "run": ["x", "y"]}, None, "2 independent snapshots"),
        ({"time": [1, 2], "A": [0, 1]}, "snapshots", "2 independent snapshots"),
        ({"time": [1, 1, 2, 2], "A": [0, 1, 2, 3], "run": [1, 2, 1, 2]}, None, "trajectories of A: 4 rows in 2 runs"),
        ({"time": [1, 2], "A": [0, 1]}, "long_run", "2 long-run samples"),
        (
            {"A": [0, 1, 5], "count": [5, 0, 6], "area": [1.5, 2, 3]},
            None,
            "11 long-run samples of A; summed over B; ignored",
        ),
        (
            {"passage_time": [1, 2, None], "hit": ["TRUE", "no", "False"]},
            None,
            "3 passage times, 2 of them with no hit",
        ),
        ({"time": [1, 2]}, "passage times", "2 passage times"),
    ],
)
def test_the_kind(data, kind, summary):
    assert read(data, kind).summary.startswith(summary)


def test_runs_written_one_after_another_are_told_from_snapshots():
    runs = mesolve.simulate(SCHEME, runs=100, times=np.arange(0, 3, 0.5), rng=1)
    table = runs[["A", "B"]].to_dataframe().reset_index().drop(columns="run")
    assert read(table).summary == read(runs).summary == "trajectories of A, B: 600 rows in 100 runs"
    assert read(table.assign(A=np.random.default_rng(0).poisson(4, 600), B=0)).kind == "snapshots"
    assert read(runs.sel(time=2)).summary == "100 independent snapshots of A, B at t=2"


def test_simulated_passages():
    runs = mesolve.simulate(SCHEME, runs=20, times=[0, 50], until="A >= 3", rng=1)
    assert read(runs).kind == "trajectories"
    assert read(runs, "passage times").times.tolist() == runs.passage_time.values.tolist()
    with pytest.raises(SchemeError, match="cut short"):
        read(mesolve.simulate(SCHEME, runs=20, until="A >= 30", max_events=50, rng=1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# note\ntime,A\n\n0,1\n1,2.5\n", r"row 5, column 'A': '2\.5' is not a whole number"),
        ("time,a\n0,1\n1,-2\n", "row 3, column 'a': '-2' is negative"),
        ("time,A\n-1,1\n", "row 2, column 'time'.* negative"),
        ("time,A\n0,1\n1,\n", "row 3, column 'A': the empty cell"),
        ("time,A\n0,1\n1,many\n", "row 3.*not a number"),
        ("time,A\n0,1\n1,1e300\n", "row 3.*above"),
        ("time,A\n0,1\n2024-01-02,3\n", "row 3, column 'time'"),
        ("time;A\n0;12\n1;1,000\n", "row 3.*ambiguous"),
        ("time;A\n0;12\n1;1.000\n", "row 3.*ambiguous"),
        ("time,A\n0,1\n0,5,2\n", "row 3: it has 3 values"),
        ("A\n1\n2,5\n", "row 3"),
        ("time,A\n0,1\n2,3\n1,1\n", "row 4: the time goes back"),
        ("run,time,A\n1,0,1\n1,0,2\n", "row 3.*twice in one run"),
        ("run,time,A\n1,0,1\n,1,2\n", "row 3.*names no run"),
        ("time,A,A\n0,1,2\n", "columns 2 and 3"),
        ("day,A\n0,1\n", "is column 'day' the time"),
        ("A,frequency\n0,1\n", "is column 'frequency' the count"),
        ("time,n\n0,1\n", "no column for any of the species"),
        ("passage_time,hit\n1,2\n", "row 2, column 'hit'"),
        ("passage_time\n1\nnan\n", "row 3.*holds no time"),
        ("time,A\n0,1\n#DIV/0!,2\n", "row 3.*not a number"),
        ("run,time,A\n1,inf,1\n1,2,2\n", "row 2.*not a finite time"),
        ("A,count\n1,0\n", "no samples"),
        ("0 1\n1 2\n", "no header"),
        ("time,A\n", "no rows of data"),
        ('passage_time\n1.5\n""\n2\n', "row 3.*holds no time"),
        ("clock,A\n0,1\n0.1,1\n0.2,2\n0.3,5\n", "is column 'clock' the time"),
        ("time,count\n0,1\n", "columns={'count': 'A'}"),
        ("", "is empty"),
        (b"PK\x03\x04 broken", "workbook"),
        (b"CDF\x01\0\0 broken", "NetCDF"),
    ],
)
def test_doubtful_files_are_refused(content, message, tmp_path):
    with pytest.raises(SchemeError, match=message):
        read(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("missing.csv", {}, "cannot read"),
        (np.ones(2), {}, "must be a path"),
        ([1, 2], {}, "one table for each run"),
        ([CLEAN, CLEAN.assign(run=1)], {}, "no run column"),
        ([CLEAN, CLEAN.assign(B=0.5)], {}, "table 1, row 0, column 'B'"),
        ({"A": [1, 2], "B": [1]}, {}, "same length"),
        ({"A": [1, math.inf]}, {}, "row 1, column 'A'"),
        ({"A": [1]}, {"kind": "snapshot"}, "Did you mean 'snapshots'"),
        ({"A": [1]}, {"kind": "snapshots"}, "need a time column"),
        ({"A": [1]}, {"columns": "A"}, "columns must"),
        ({"A": [1]}, {"columns": {"A": "C"}}, "no species"),
        ({"A": [1]}, {"columns": {"x": "B"}}, "no column 'x'"),
        ({"A": [1]}, {"columns": ["A", "B"]}, "lists 2 names"),
        (xr.Dataset({"probability": ("A", [1.0])}), {}, "not a distribution"),
    ],
)
def test_bad_arguments_are_refused(data, options, message):
    with pytest.raises(SchemeError, match=message):
        read(data, **options)


def test_the_limits_on_size(tmp_path, monkeypatch):
    monkeypatch.setattr("mesolve.studies.data.tables.MAX_ROWS", 2)
    with pytest.raises(SchemeError, match="3 rows, and the limit is 2"):
        read(CLEAN + 1)
    monkeypatch.setattr("mesolve.studies.data.tables.MAX_BYTES", 10)
    with pytest.raises(SchemeError, match="too large"):
        read(saved(tmp_path, CLEAN.to_csv()))
