"""What cannot be a jump process, and what is not sound SBML, is refused by name and line."""

import re
import sys

import pytest
from sbml_files import (
    DECAY,
    document,
    event,
    initial,
    jumps,
    load,
    load_text,
    math,
    parameter,
    reaction,
    rule,
    species,
    tag,
)

import mesolve

FREE = parameter("p", 1, constant=False)
Y = species("Y", 1)
DISTRIBUTION = tag("distribution", xmlns="http://sbml.org/annotations/distribution")


def birth(law):
    return reaction("r", "", "X", law)


def function(name, formula):
    return tag("functionDefinition", math(formula), id=name)


# The first element is the one at fault.
FAULTS = [
    ([tag("rateRule", math("1"), variable="p"), FREE], "rate rule for 'p': continuous"),
    ([tag("algebraicRule", math("p - X")), FREE], "algebraic rule: "),
    ([event("e", "X < 2", delay="1", X="5")], "event 'e': a delay"),
    ([event("e", "X < 2", p="5"), FREE], "event 'e': it assigns to the parameter 'p'"),
    ([event("e", "sin(time) > 0", X="5")], "event 'e': a condition can only compare the time"),
    ([event("e", "X < 2", X="2.5")], "event 'e': .*2.5.*whole number"),
    ([birth("delay(X, 1)")], "reaction 'r': 'delay'"),
    ([birth("rateOf(X)")], "reaction 'r': 'rateOf'"),
    ([birth("arctan(X)")], "reaction 'r': the function 'arctan'"),
    ([birth("kk")], "reaction 'r': unknown id 'kk'. Did you mean 'k'"),
    ([birth("f(X)")], "reaction 'r': the function 'f' is not defined"),
    ([birth("f(X, 1)"), function("f", "lambda(a, a)")], "reaction 'r': the function 'f' takes 1"),
    ([function("f", "lambda(a, f(a))"), birth("f(X)")], "function definition 'f': the function 'f' calls itself"),
    ([function("f", "lambda(a, k)"), birth("f(X)")], "function definition 'f': 'k' is not one of"),
    (
        [tag("functionDefinition", tag("annotation", DISTRIBUTION) + math("lambda(a, a)"), id="f"), birth("f(X)")],
        "functionDefinition 'f': .*random draw",
    ),
    ([birth("INF")], "reaction 'r': Infinity is outside"),
    ([birth(None)], "reaction 'r': it has no kinetic law"),
    ([birth('<cn type="integer">2.5</cn>')], "reaction 'r': '2.5' cannot be read"),
    ([birth("<cn>2,5</cn>")], "reaction 'r': '2,5' cannot be read"),
    ([birth("<cn>1e-999</cn>")], "reaction 'r': 1e-999 is outside"),
    ([parameter("p", "1e-999")], "parameter 'p': 1e-999 is outside"),
    ([birth('<cn type="integer">9999999999</cn>')], "invalid SBML"),
    ([birth("<cn>1</cn><cn>2</cn>")], ""),
    ([birth("<apply><power/><cn>1</cn></apply>")], "reaction 'r': the function 'power', with 1"),
    ([birth("<apply><divide/><cn>1</cn></apply>")], "reaction 'r': the function 'divide', with 1"),
    ([birth("<apply><gcd/><cn>1</cn></apply>")], "invalid SBML"),
    ([birth("<piecewise><piece><cn>1</cn></piece></piecewise>")], ""),
    ([reaction("r", "X", "Y", "ln(X/Y)", reversible=True), Y], "reaction 'r': it is reversible"),
    ([reaction("r", "X", "Y", "X*(9 - X)", reversible=True), Y], "reaction 'r': it is reversible"),
    ([reaction("r", "X", "Y", "(X - Y)*(X - 2*Y)", reversible=True), Y], "reaction 'r': it is reversible"),
    ([reaction("r", "", "1.5 X", "1")], "reaction 'r': the coefficient of X comes to 1.5"),
    ([reaction("r", "0.5 X", "1.5 X", "1")], "reaction 'r': the coefficient of X comes to 0.5"),
    ([reaction("r", "", "-1 X", "1")], "reaction 'r': the coefficient of X comes to -1"),
    ([reaction("r", "", "Q", "1")], "reaction 'r': 'Q' is not a species"),
    ([reaction("r", "", "NaN X", "1")], "reaction 'r': the stoichiometry"),
    (
        [reaction("r", "", tag("speciesReference", id="n", species="X", constant=False), "1"), rule("n", "X")],
        "reaction 'r': a coefficient cannot depend on 'X'",
    ),
    ([reaction("r", "", "Y", "1"), species("Y", 1, constant=True)], "reaction 'r': it changes 'Y', which is constant"),
    ([reaction("r", "", "Y", "1"), Y, rule("Y", "X")], "reaction 'r': it changes 'Y', which is set by a rule"),
    ([species("Y", 2.5), reaction("r", "", "Y", "1")], "species 'Y': the start count of Y comes to 2.5"),
    ([species("Y"), reaction("r", "", "Y", "1")], "species 'Y': it has no initial amount"),
    ([species("Y", 1, substanceUnits="mole"), reaction("r", "", "Y", "1")], "species 'Y': .* measured in 'mole'"),
    ([species("k", 1)], "species 'k': the id is already used"),
    ([parameter("p"), birth("p")], "parameter 'p': it has no finite value"),
    (
        [tag("compartment", id="cell", constant=True), species("Y", initialConcentration=1)],
        "compartment 'cell': .*size",
    ),
    ([rule("p", "2*p"), FREE], "assignment rule for 'p': circular"),
    ([initial("k", "2*k")], "initial assignment to 'k': circular"),
    ([rule("k", "X")], "assignment rule for 'k': 'k' is declared constant"),
    ([initial("p", "1"), rule("p", "X"), FREE], r"initial assignment to 'p': line \d+ already"),
    ([initial("q", "1")], "initial assignment to 'q': no species"),
    ([tag("constraint", math("X < 20"))], "constraint: a condition on the counts"),
    ([tag("constraint", math("k > 5"))], r"constraint: it does not hold.*\n.*k > 5"),
    ([tag("parameter", id="p", valeu=1, constant=True)], "invalid SBML.*valeu"),
]


@pytest.mark.parametrize(("elements", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_the_element_and_its_line_are_named(tmp_path, elements, message):
    text = document(*DECAY, *elements)
    line = text[: text.index(elements[0])].count("\n") + 1
    with pytest.raises(mesolve.SchemeError, match=rf"model\.xml, line {line}, {message}"):
        load_text(tmp_path, text)


def test_notes_leave_the_line_numbers_alone(tmp_path):
    notes = "<notes><p>é\n<b/>\n<cn>?</cn></p></notes><annotation>" + "<a>" * 900 + "</a>" * 900 + "</annotation>"
    text = document(*DECAY, birth("kk")).replace("<listOfCompartments>", notes + "<listOfCompartments>")
    line = text[: text.index('<reaction id="r"')].count("\n") + 1
    with pytest.raises(mesolve.SchemeError, match=f"line {line}, reaction 'r'"):
        load_text(tmp_path, text)


def test_fast_reactions(tmp_path):
    with pytest.raises(mesolve.SchemeError, match="reaction 'r': a fast reaction"):
        load(tmp_path, species("X", 1), reaction("r", "X", "", "X", fast=True), level=(3, 1))


def test_units_of_the_whole_model(tmp_path):
    with pytest.raises(mesolve.SchemeError, match="extent of its reactions is measured in 'mole'"):
        load(tmp_path, *DECAY, substanceUnits="item", extentUnits="mole")
    unit = tag("unitDefinition", tag("listOfUnits", tag("unit", kind="mole", scale=-9)), id="substance")
    with pytest.raises(mesolve.SchemeError, match=r"species 'X': .*based on mole"):
        load(tmp_path, unit, *DECAY, level=(2, 4))


@pytest.mark.parametrize("package", ["comp", "distrib", "unheard"])
def test_required_packages(tmp_path, package):
    root = f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{package}/version1" p:required="true"'
    with pytest.raises(mesolve.SchemeError, match=f"requires the SBML package '{package}'"):
        load(tmp_path, *DECAY, root=root)


def test_an_external_entity_is_not_loaded(tmp_path):
    (private := tmp_path / "private.txt").write_text("31415")
    text = document(*DECAY, birth("<cn>&private;</cn>"))
    text = text.replace("<sbml", f'<!DOCTYPE sbml [<!ENTITY private SYSTEM "{private.as_uri()}">]><sbml')
    with pytest.raises(mesolve.SchemeError, match=r"line 2, .*DOCTYPE") as caught:
        load_text(tmp_path, text)
    assert "31415" not in str(caught.value)


def doubling_functions():
    chain = [function(f"f{n + 1}", f"lambda(a, f{n}(a) + f{n}(a))") for n in range(40)]
    return document(*DECAY, function("f0", "lambda(a, a)"), *chain, birth("f40(X)"))


def doubling_rules():
    rules = [rule(f"p{n}", f"p{n - 1} + p{n - 1}" if n else "X") for n in range(60)]
    return document(*DECAY, *rules, *(parameter(f"p{n}", constant=False) for n in range(60)))


def nested(depth):
    return document(*DECAY, birth("<apply><abs/>" * depth + "<ci>X</ci>" + "</apply>" * depth))


def entity_bomb():
    entities = "".join(f'<!ENTITY a{n + 1} "{f"&a{n};" * 10}">' for n in range(12))
    return f'<!DOCTYPE sbml [<!ENTITY a0 "x">{entities}]><sbml>&a12;</sbml>'


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (entity_bomb, "DOCTYPE"),
        (lambda: nested(100_000), "nested more than 1,000"),
        (lambda: nested(980), "nested more than 100"),
        (lambda: document(*DECAY, birth(f"<apply><plus/>{'<pi/>' * 100_000}</apply>")), "more than 5,000 terms"),
        (lambda: document(*DECAY, *[parameter("p")] * 200_000), "more than 200,000 elements"),
        (doubling_functions, "more than 20,000 terms"),
        (doubling_rules, "more than 20,000 terms"),
        (lambda: document(*DECAY) + " " * 10_000_000, "at most 10,000,000 bytes"),
        (lambda: document(*DECAY)[:-30], "not well formed"),
        (lambda: "<html><body/></html>", "not SBML"),
        (lambda: '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model/></sbml>', "Level 1"),
        (lambda: "<sbml/>", "invalid SBML"),
        (lambda: document(species("X", 1)), "no reaction"),
        (lambda: document(species("X", 1, boundaryCondition=True), birth("1")), "changes any species"),
    ],
)
def test_unusable_files(tmp_path, make, message):
    with pytest.raises(mesolve.SchemeError, match=message):
        load_text(tmp_path, make())


def test_a_damaged_file_is_refused_or_means_the_same(tmp_path):
    """Drop each attribute in turn."""
    extras = (function("f", "lambda(a, 2*a)"), rule("p", "f(X)"), FREE, event("e", "X < 2", priority="1", X="p"))
    text = document(*DECAY, *extras, reaction("r", "", "X", "q*p", {"q": 5}))
    outcomes = set()
    for part in re.finditer(r' \w+="[^"]*"', text):
        try:
            outcomes.add(str(jumps(load_text(tmp_path, text[: part.start()] + text[part.end() :]), X=3)))
        except mesolve.SchemeError:
            outcomes.add("refused")
    assert outcomes == {"refused", str(jumps(load_text(tmp_path, text), X=3))}


def test_a_reaction_id_is_no_parameter(tmp_path):
    with pytest.raises(mesolve.SchemeError, match="unknown parameter 'decay'"):
        load(tmp_path, *DECAY, values={"decay": 3})


def test_a_missing_library_is_explained(tmp_path, monkeypatch):
    text = document(*DECAY)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(mesolve.SchemeError, match=r"'sbml' extra.*pip install python-libsbml"):
        load_text(tmp_path, text)
