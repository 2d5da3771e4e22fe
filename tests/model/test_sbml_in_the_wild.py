"""SBML and Antimony files as programs really save them: in moles, incomplete, or with opaque ids."""

import pickle
import re
import sys

import numpy as np
import pytest
import xarray as xr
from sbml_files import (
    DECAY,
    compartment,
    document,
    event,
    jumps,
    load,
    load_sized,
    load_text,
    parameter,
    reaction,
    rule,
    species,
    tag,
)
from scipy.stats import poisson

import mesolve
from mesolve import SchemeError, SchemeWarning
from validation import biomodels

MOLES = {"substanceUnits": "mole", "extentUnits": "mole"}
# d[X]/dt = 3 [food] - 2 [X], in a volume of 2: the steady amount is 0.75.
CHEMOSTAT = (
    compartment(2),
    species("X", initialConcentration=0.123, hasOnlySubstanceUnits=False),
    species("food", initialConcentration=0.25, hasOnlySubstanceUnits=False, boundaryCondition=True),
    reaction("feed", "food", "X", "cell*3*food"),
    reaction("wash", "X", "", "cell*2*X"),
)


def test_a_size_turns_amounts_into_counts(tmp_path):
    scheme = load_sized(tmp_path, 40, *CHEMOSTAT, **MOLES)
    assert "rounded" in str(scheme)
    for size, start in ((40, 10), (100, 25)):
        resized = scheme.with_values(size=size)
        assert resized.start == {"X": start}
        result = mesolve.stationary(resized)
        np.testing.assert_allclose(result.probability, poisson.pmf(result.X, 0.75 * size), rtol=1e-9)
        assert result.mean_count.sel(species="food") == pytest.approx(0.5 * size)
    assert load_sized(tmp_path, 40, *CHEMOSTAT, values={"X": 7}).start == {"X": 7}


def test_rules_reaction_ids_and_events_keep_their_units(tmp_path):
    elements = (
        species("X", 1),
        species("twice"),
        rule("twice", "2*X"),
        reaction("pair", "2 X", "", "X*twice"),
        reaction("echo", "", "X", "pair + 1"),
        event("top", "X < 0.25", X="0.333"),
    )
    scheme = load_sized(tmp_path, 100, *elements)
    assert jumps(scheme, X=50) == pytest.approx({"X-2": 50, "X+1": 150})
    assert "when X/size < 0.25: X = floor(0.333*size + 0.5)" in str(scheme)


def test_a_file_keeps_its_own_size(tmp_path):
    elements = (species("X", 1), parameter("size", 3), reaction("r", "", "X", "size"))
    assert jumps(load(tmp_path, *elements, values={"size": 5}), X=0) == {"X+1": 5}
    assert load_sized(tmp_path, 10, *elements).parameters == {"size": 3, "size_": 10}


@pytest.mark.parametrize("size", [0, -1, float("nan"), float("inf"), "9"])
def test_a_bad_size(tmp_path, size):
    with pytest.raises(SchemeError, match="size must be a positive number"):
        load_sized(tmp_path, size, *DECAY)


def test_the_flag(command, tmp_path):
    (tmp_path / "m.xml").write_text(document(*CHEMOSTAT, **MOLES))
    (tmp_path / "bare.xml").write_text(document(*CHEMOSTAT))
    for name in ("m.xml", "bare.xml"):
        status, _, errors = command("solve", name)
        assert (status, "--size" in errors) == (2, True)
    assert "X: mean 30," in command("solve", "m.xml", "--size", "40")[1]
    assert command("sweep", "m.xml", "--size", "20,40", "--solver", "stationary", "--workers", 1, "-o", "s.nc")[0] == 0
    np.testing.assert_allclose(xr.load_dataset("s.nc").mean_count.sel(species="X", size=[20, 40]), [15, 30])
    assert "is a scheme" in command("solve", "sis", "--size", 5)[2]
    assert "--size" in command("solve", "bare.xml", "size=40")[2]
    assert "takes a number" in command("solve", "m.xml", "--size", "big")[2]


@pytest.mark.parametrize(
    ("line", "warning", "expected"),
    [
        (reaction("r", "0.5 X", "0.2 Y", "X"), "several firings", {"X-5 Y+2": 4}),
        (reaction("r", "X", "Y", "ln(X/Y)", reversible=True), "net rate", {"X+1 Y-1": 10 * np.log(2)}),
        (reaction("r", "X", "Y", "2*X", reversible=True), "one way", {"X-1 Y+1": 80}),
    ],
)
def test_what_is_assumed_keeps_the_mean_field_and_is_said(tmp_path, line, warning, expected):
    with pytest.warns(SchemeWarning, match=rf"line \d+, reaction 'r': .*{warning}"):
        scheme = load_sized(tmp_path, 10, species("X", 4), species("Y", 8), line)
    assert jumps(scheme, **scheme.start) == pytest.approx(expected)


def test_a_start_that_rounds_to_nothing(tmp_path):
    with pytest.warns(SchemeWarning, match="species 'X': its start rounds to 0"):
        assert load_sized(tmp_path, 1, *CHEMOSTAT).start == {"X": 0}


@pytest.mark.parametrize("level", [(3, 1), (3, 2)])
def test_omitted_attributes_take_their_old_defaults(tmp_path, level):
    elements = (compartment(2), *DECAY, reaction("birth", "", "X", "5"), event("e", "X > 1", X="1"))
    names = "constant|boundaryCondition|hasOnlySubstanceUnits|reversible|stoichiometry|persistent|initialValue|useV\\w+"
    scheme = load_text(tmp_path, re.sub(f' ({names})="[^"]*"', "", document(*elements, level=level)))
    assert jumps(scheme, X=3) == {"X-1": 3, "X+1": 5}
    assert 'hasOnlySubstanceUnits="false"' in str(scheme)
    assert "t > 0" not in str(scheme)


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
@pytest.mark.parametrize("required", ["", ' layout:required="false"'])
@pytest.mark.parametrize("content", ["", "<layout:listOfLayouts/>", "<layout:a><layout:b/></layout:a>"])
def test_a_stray_layout(tmp_path, level, required, content):
    root = f'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"{required}'
    text = document(*DECAY, level=level, root=root).replace("</model>", f"{content}</model>")
    assert jumps(load_text(tmp_path, text), X=3) == {"X-1": 6}


def with_source(source):
    return source, species("X", 0), reaction("make", "src", "X", "10"), reaction("lose", "X", "src", "X")


@pytest.mark.parametrize(
    "source",
    [
        species("src", 1, sboTerm="SBO:0000291"),
        species("src", 0).replace(
            "><", '><annotation><li resource="http://identifiers.org/SBO:0000291"/></annotation><'
        ),
        species("src", 0).replace("><", "><annotation><class>DEGRADED</class></annotation><"),
    ],
)
def test_the_empty_set_is_held(tmp_path, source):
    result = mesolve.stationary(load(tmp_path, *with_source(source)))
    np.testing.assert_allclose(result.probability, poisson.pmf(result.X, 10), rtol=1e-9)


def test_an_untagged_source_is_pointed_out(tmp_path):
    with pytest.warns(SchemeWarning, match="species 'src'.*boundaryCondition") as caught:
        scheme = load(tmp_path, *with_source(species("src", 1)))
    assert mesolve.stationary(scheme.with_values(X=1)).attrs["warnings"] == str(caught[0].message)


def test_an_empty_set_that_a_law_reads_is_counted(tmp_path):
    elements = (species("src", 5, sboTerm="SBO:0000291"), species("X", 0), reaction("make", "src", "X", "2*src"))
    assert jumps(load(tmp_path, *elements), src=3, X=0) == {"X+1 src-1": 6}


OPAQUE = (
    species("mw1", 0, name="mRNA"),
    tag("parameter", id="mw2", name="ktx", value=10, constant=True),
    tag("parameter", id="g", name="mw1", value=1, constant=True),
    *(tag("parameter", id=id_, name="twin", value=1, constant=True) for id_ in ("a", "b")),
    reaction("make", "", "mw1", "mw2"),
    reaction("lose", "mw1", "", "g*mw1"),
)


def test_names_stand_for_ids(tmp_path, command):
    scheme = pickle.loads(pickle.dumps(load(tmp_path, *OPAQUE, values={"ktx": 5, "mw1": 2})))
    assert re.search("mw2 = 5 +# ktx", str(scheme))
    assert (scheme.start, scheme.parameters["g"]) == ({"mw1": 2}, 1)
    assert jumps(scheme.with_values(ktx="2*3").with_values(mRNA=1), mw1=0) == {"mw1+1": 6}
    assert "mw1 (mRNA): mean 4," in command("solve", "model.xml", "ktx=4")[1]
    assert "until mw1 >= 3" in command("passage", "model.xml", "--until", "mRNA >= 3")[1]
    swept = mesolve.sweep(scheme, {"ktx": [1, 2]}, solver="stationary", workers=1)
    np.testing.assert_allclose(swept.mean_count.squeeze(), [1, 2])
    with pytest.raises(SchemeError, match="name of a and b"):
        scheme.with_values(twin=2)
    with pytest.raises(SchemeError, match="the same thing"):
        scheme.with_values(ktx=2, mw2=3)


ANTIMONY = """// A gene
model *transcription()
  make: $G -> M; ktx*G
  M -> ; g*M   # decay
  ktx = 5; g = 1; G = 2; M = 3
  at (time > 4): g = 2
end
"""


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_antimony(tmp_path, encoding, newline):
    (path := tmp_path / "gene.ant").write_bytes(ANTIMONY.replace("\n", newline).encode(encoding))
    scheme = mesolve.load(path, ktx=4)
    assert scheme.start == {"M": 3}
    assert [jumps(scheme, time, M=3) for time in (0, 5)] == [{"M+1": 8, "M-1": 3}, {"M+1": 8, "M-1": 6}]
    assert jumps(mesolve.from_sbml(path, size=10), M=30) == {"M+1": 100, "M-1": 30}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> B; k*\n", "not valid Antimony.*line 1"),
        ('import "other.ant"\n', "imports another"),
        ("", "no reaction"),
        ("A = 1\nA -> ; λ*A\n", "ASCII.*line 2"),
        ("A = 1; A -> ; A\n# \0\n-> A; 10 + A\n", r"line 2.*U\+0000"),
    ],
)
def test_bad_antimony(tmp_path, text, message):
    (path := tmp_path / "bad.ant").write_text(text, encoding="utf-8")
    with pytest.raises(SchemeError, match=message):
        mesolve.load(path)


def test_what_antimony_leaves_unsaid_is_pointed_out(tmp_path):
    (path := tmp_path / "a.ant").write_text("src -> P; 2\nsrc = 3")
    with pytest.warns(SchemeWarning) as caught:
        assert mesolve.load(path).start == {"src": 3, "P": 0}
    assert re.search(r"'P': .*starts at 0.*'src': .*put \$ before", " ".join(str(w.message) for w in caught))


def test_antimony_needs_its_package(tmp_path, monkeypatch):
    (path := tmp_path / "gene.ant").write_text(ANTIMONY)
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(SchemeError, match=r"'sbml' extra.*pip install .*antimony"):
        mesolve.load(path)


def test_the_survey_tells_a_match_from_a_difference(tmp_path):
    (path := tmp_path / "m.xml").write_text(document(*CHEMOSTAT, **MOLES))
    model = biomodels.plain_model(path)
    assert biomodels.outcome(path, model.getModel()) == biomodels.MATCHES
    path.write_text(path.read_text().replace('"0.25"', '"0.2501"'))
    assert "differs" in biomodels.outcome(path, model.getModel())
