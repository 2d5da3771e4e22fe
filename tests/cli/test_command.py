"""The command line."""

import json
import math
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

WITHOUT_PETSC = "import sys; sys.modules['petsc4py'] = None; from mesolve.cli.main import main; main()"


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=os.environ | environment, timeout=300
    )


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_main_job(command):
    status, output, errors = command("solve", "theta-logistic", "N=1000", "c=3", "-o", "r.nc", "--plot", "r.png")
    assert (status, errors) == (0, "")
    assert "MTE 3.946e+512" in output
    assert xr.load_dataset("r.nc").attrs["fate"] == "extinction"
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    assert command("plot", "r.nc", "-o", "again.pdf")[0] == 0
    assert Path("again.pdf").read_bytes().startswith(b"%PDF")


def test_json_is_strict(command):
    scalars = strict(command("qsd", "theta-logistic", "N=1e3", "c=3", "--json")[1])
    assert scalars["mte"] is None
    assert scalars["log10_mte"] == pytest.approx(512.5961057600213, abs=1e-11)
    scalars = strict(command("stationary", "savageau", "N=50", "--json", "--bounds", "A=400")[1])
    assert scalars["mean_count"] == {"A": pytest.approx(100)}


@pytest.mark.parametrize("layout", ["grid", "states"])
def test_passage_reports_the_start_state(command, layout):
    scalars = strict(command("passage", "moran", "s=0", "A=25", "--json", "--layout", layout)[1])
    assert scalars["hit_probability"] == pytest.approx(0.75, rel=1e-12)


def test_show(command):
    status, output, _ = command("show", "schloegl")
    assert status == 0
    assert "0.0006 * A*(A-1)*(A-2)/6" in output
    assert "dA/dt = 225 - 6.75 * A + 0.1 * A^2/2 - 0.0006 * A^3/6" in output
    assert "A = 50   stable\n  A = 150  unstable\n  A = 300  stable" in output
    assert "S + I = 100" in command("show", "sis")[1]
    assert "continuum" in command("show", "moran", "s=0")[1]


@pytest.mark.parametrize(
    ("arguments", "points"),
    [
        (["theta-logistic", "N=1e9", "c=3"], [([0], "unstable"), ([math.sqrt(2) * 1e9], "stable")]),
        (["allee"], [([0], "stable"), ([25], "unstable"), ([100], "stable")]),
        (["predator-prey"], [([0, 0], "saddle"), ([40, 24], "stable"), ([100, 0], "saddle")]),
        (["telegraph"], [([2 / 3, 1 / 3, 20], "stable")]),
    ],
)
def test_fixed_points(command, arguments, points):
    found = strict(command("show", *arguments, "--json")[1])["fixed_points"]
    assert [(list(p["counts"].values()), p["stability"]) for p in found] == [(pytest.approx(c), s) for c, s in points]


def test_schemes(command):
    listed = strict(command("schemes", "--json")[1])
    assert listed["sis"].startswith("SIS epidemic")
    assert len(command("schemes")[1].splitlines()) == len(listed)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["solve", "theta-logistic", "Nn=5"], 2, "Did you mean 'N'"),
        (["solve", "theta-logistic", "N", "=", "5"], 2, "NAME=VALUE"),
        (["solve", "theta-logistic", "N=5", "N=6"], 2, "twice"),
        (["solve", "sis", "--cover", "I=many"], 2, "whole number"),
        (["solve", "sis", "--rtoll", "1"], 2, "--rtol"),
        (["solve", "sis", "-o", "missing/r.nc"], 2, "does not exist"),
        (["solve", "sis", "--plot", "r.txt"], 2, ".png"),
        (["solve", "sis", "-o", "r.PNG"], 2, "use --plot"),
        (["solve", "sis", "-o", "r.json"], 2, "use --json"),
        (["sweep", "sis", "N=5,6", "-o", "r.csv"], 2, "--csv"),
        (["solve", "N=5", "sis"], 2, "name the scheme first"),
        (["solve", "sis", "N=10:100:10"], 2, "only sweep"),
        (["solve", "sis", "N=10,000"], 2, "thousands"),
        (["solve", "sis", "--N", "5"], 2, "NAME=VALUE with no dashes"),
        (["solve", "sis", "--cover", "50"], 2, "SPECIES=COUNT"),
        (["qsd", "sis", "--method", "iterative", "--relaxation"], 3, "use --method direct."),
        (["plot", "missing.nc"], 2, "cannot read"),
        (["stationary", "von-bertalanffy"], 3, "no stationary law"),
        (["qsd", "theta-logistic", "N=1e4", "--max-states", "1e3"], 3, "max_states=1,000"),
    ],
)
def test_failures_have_a_status_and_a_message(command, arguments, status, message):
    code, output, errors = command(*arguments)
    assert (code, output) == (status, "")
    assert message in errors


@pytest.mark.parametrize("verb", ["solve", "export"])
@pytest.mark.parametrize(("source", "path"), [("model", "model"), ("m.scheme", "m.scheme"), ("sis", "m.scheme")])
def test_a_scheme_file_is_never_overwritten(command, verb, source, path):
    Path(path).write_text("A -> 0 @ 1")
    assert command(verb, source, "-o", f"./{path}")[0] == 2
    assert Path(path).read_text() == "A -> 0 @ 1"


def test_commas_and_equals_signs_that_are_no_mistake(command):
    Path("k=2.scheme").write_text("0 -> A @ k\nA -> 0 @ 1")
    scalars = strict(command("solve", "k=2.scheme", "k=max(1,2)", "--json")[1])
    assert scalars["mean_count"]["A"] == pytest.approx(2)


@pytest.mark.parametrize(("name", "verb"), [("quasi_stationary", "qsd"), ("first-passage", "passage")])
def test_python_names_are_verbs_too(command, name, verb):
    assert command(name, "sis", "N=10") == (0, command(verb, "sis", "N=10")[1], "")


def test_help_says_what_a_scheme_is(command):
    for verb in ("solve", "sweep", "show"):
        assert "SCHEME is a scheme, SBML or Antimony file" in command(verb, "--help")[1]
    assert "\n    c=2,3,4 " in command("sweep", "--help")[1]


def test_show_takes_until(command):
    assert strict(command("show", "sis", "--until", "I >= 7", "--json")[1])["until"] == "I >= 7"


def test_wkb_takes_cover(command):
    assert command("wkb", "theta-logistic", "N=20", "--cover", "A=3000", "-o", "r.nc")[0] == 0
    assert xr.load_dataset("r.nc")["A"].max() >= 3000


def test_evolve_prints_no_digits_below_its_error(command):
    _, early, late, notes = command("evolve", "sis", "--times", "1e6,1e12")[1].splitlines()
    assert float(early.split()[-1]) == pytest.approx(0.4855 / 1.281e8, rel=1e-3)
    assert late.split()[:2] == ["1e+12", "100"]
    assert set(late.split()[2:]) <= {"~0", "0"}
    assert ("~0" in notes) == ("~0" in late)


def test_help_imports_no_numerical_library():
    run = python("-X", "importtime", "-m", "mesolve", "--help")
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "xarray", "numba"}


@pytest.mark.parametrize(("flags", "options"), [(["-eps_view"], ""), ([], "-eps_view")])
def test_slepc_runs_by_default_and_obeys_its_options(flags, options):
    run = python("-m", "mesolve", "qsd", "theta-logistic", "N=100", *flags, PETSC_OPTIONS=options)
    assert "type: krylovschur" in run.stdout
    assert "MTE 1.611e+26" in run.stdout


def test_options_choose_the_eigensolver(tmp_path):
    python("-m", "mesolve", "qsd", "sis", "R0=1", "-eps_type", "arnoldi", "-o", tmp_path / "r.nc")
    assert xr.load_dataset(tmp_path / "r.nc").attrs["eigensolver"] == "SLEPc arnoldi"


def test_without_petsc():
    assert strict(python("-c", WITHOUT_PETSC, "qsd", "sis", "R0=1", "--json").stdout)["engine"] == "scipy"
    for flags in (["--engine", "petsc"], ["-eps_view"]):
        run = python("-c", WITHOUT_PETSC, "qsd", "sis", *flags)
        assert run.returncode == 3
        assert "conda install" in run.stderr


def test_ctrl_c_inside_a_callback_stops_the_command():
    script = (
        "import ctypes, signal; from mesolve.cli.main import main, program\n"
        "program.command('compile')(lambda: ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))())\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); main()"
    )
    run = python("-c", script, "compile")
    assert (run.returncode, run.stderr.strip()) == (130, "Error: interrupted")


def test_a_closed_pipe_loses_no_file(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [sys.executable, "-m", "mesolve", "qsd", "sis", "-o", tmp_path / "r.nc"]
    run = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, timeout=300)
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")
    assert "mte" in xr.load_dataset(tmp_path / "r.nc")


def test_slow_work_shows_progress_on_a_terminal():
    script = (
        "import time; from mesolve._progress import progress\n"
        "with progress('solving') as bar: bar.say('9 states'); time.sleep(2)"
    )
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-c", script], stderr=theirs, check=True)
    os.close(theirs)
    assert b"9 states" in os.read(ours, 4096)
    os.close(ours)
    assert python("-c", script).stderr == ""
