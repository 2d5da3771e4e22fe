"""An exported scheme is valid SBML, and reads back as the same process."""

import itertools

import libsbml
import numpy as np
import pytest
from sbml_files import jumps, load_text

import mesolve
from mesolve.cli.main import main
from mesolve.model.files import built_in_schemes
from mesolve.model.scheme import system_of

SCHEMES = [
    "λ X -> 0 @ μ\n0 -> Ω + X @ 0.1 + 0.2\nλ = 3\nμ = 1/3\nlamda = 1.2345678901234567e-200\nuntil Ω > λ",
    "A + A + B <-> C @ k, 3000000000\nk = 2*pi\nA = 4\nB = A - 1\nshare = C/(1 + A)\nreport share, k",
    "E + S => E + P @ 5*(E > 0)\n2 S => S @ S^2\nS = 3",
    "0 -> A @ 2 + sin(t) + (A > 2) + where(A, 1, 2)\nA => 0 @ mod(A, 3) + min(A, 2, 5) + max(A, 1)\nuntil t > 1",
    "A => 0 @ binomial(A, c) + gamma(A + c) + sqrt(A)*log(A + 1)*ceil(A/2)\nc = 2\nA = 3",
    "0 -> t @ pi + scheme\nt -> 0 @ compartment*reaction1\npi = 2\nscheme = 1\ncompartment = 1\nreaction1 = 2",
    "grow: 0 -> A @ hill(A, 2, 3, 4) + log10(A + 1) + log2(A + 3)\nλ: A <-> B @ 1, hillr(A, 1, 2, 3)",
    "A -> 2 A @ -k\nk = -0.5\n3 A -> A @ 1e-3",
    "A -> B @ 1\nA = 4\nwhen B >= 3: A = A + B, B = 0\nwhen t >= 2: A = 1",
]


def round_trip(folder, scheme):
    text = mesolve.to_sbml(scheme)
    document = libsbml.readSBMLFromString(text)
    # A scheme has no units to declare, which is all that these two look for.
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_MODELING_PRACTICE, False)
    document.checkConsistency()
    assert document.getErrorLog().toString() == ""
    assert document.getLevel() == 3
    return load_text(folder, text)


@pytest.mark.parametrize("source", [*built_in_schemes(), *SCHEMES])
def test_round_trip(tmp_path, source):
    scheme = mesolve.parse(source) if "@" in source else mesolve.load(source)
    back = round_trip(tmp_path, scheme)
    assert (back.species, back.start, back.parameters) == (scheme.species, scheme.start, scheme.parameters)
    old, new = system_of(scheme), system_of(back)
    assert list(new.structure.reports) == list(old.structure.reports)
    assert [(r.source.trigger, r.source.assignments) for r in new.structure.resets] == [
        (r.source.trigger, r.source.assignments) for r in old.structure.resets
    ]
    for state in itertools.product([0, 1, 2, 3, 7], repeat=len(scheme.species)):
        counts = dict(zip(scheme.species, state, strict=True))
        assert jumps(back, 1.5, **counts) == pytest.approx(jumps(scheme, 1.5, **counts), rel=1e-14, abs=0)
        assert new.ended(state, 1.5) == old.ended(state, 1.5)


def test_the_generator_and_the_dependence_on_parameters_survive(tmp_path):
    scheme = mesolve.load("sis").with_values(R0=3)
    back = round_trip(tmp_path, scheme)
    matrices = [mesolve.generator(s.with_values(N=20))[0].toarray() for s in (scheme, back)]
    assert matrices[0].shape == (21, 21)
    np.testing.assert_allclose(*matrices, rtol=1e-14)


@pytest.mark.parametrize("order", [45, 1000])
def test_a_reaction_of_high_order(tmp_path, order):
    scheme = mesolve.parse(f"{order} A -> 0 @ 1e-30")
    assert jumps(round_trip(tmp_path, scheme), A=1020) == pytest.approx(jumps(scheme, A=1020), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("line", "at_two"),
    [
        ("2 S => I @ 5*(I < 9)*(S > 0)", 5),
        ("S + I => 2 I @ 3*S*I/(S + I)", 3),
        ("S => I @ S*log(S)", 2 * np.log(2)),
        ("S -> I @ 1/I", 1),
        ("S -> I @ 3", 6),
    ],
)
def test_the_law_itself_is_zero_where_reactants_are_lacking(line, at_two):
    """By libsbml's arithmetic, as another program would find it."""
    for count, expected in ((0, 0), (2, at_two)):
        document = libsbml.readSBMLFromString(mesolve.to_sbml(mesolve.parse(line, S=count, I=count)))
        law = document.getModel().getReaction(0).getKineticLaw().getMath().deepCopy()
        for name in "SI":
            law.replaceArgument(name, libsbml.parseL3Formula(f"{count}.0"))
        assert libsbml.SBMLTransforms.evaluateASTNode(law) == pytest.approx(expected, rel=1e-15, abs=0)


def test_labels_become_ids():
    text = mesolve.to_sbml(mesolve.parse("bind: A <-> B @ 1, 2\nk: B -> 0 @ k\nk = 1"))
    document = libsbml.readSBMLFromString(text)
    assert [r.getId() for r in document.getModel().getListOfReactions()] == ["bind", "bind_backward", "k_"]


def test_a_parameter_that_was_built_in_cannot_be_changed(tmp_path):
    text = mesolve.to_sbml(mesolve.load("theta-logistic", c=3))
    with pytest.raises(mesolve.SchemeError, match=r"(?s)constraint.*c == 3"):
        load_text(tmp_path, text, c=4)
    with pytest.raises(mesolve.SchemeError, match="c == 3"):
        load_text(tmp_path, text).with_values(c=4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 -> geometric(3) P @ 1", "geometric"),
        ("0 -> poisson(3) P @ 1", "poisson"),
        ("all P -> survivors(0.5) P @ 1", "survivors"),
        ("0 -> P @ gamma(P + 0.5)", "no 'gamma'"),
        ("0 -> P @ factorial(P/2)", "only whole numbers"),
        ("0 -> P @ factorial(0.5)", "only whole numbers"),
        ("0 -> P @ binomial(9, P)", "no 'binomial'"),
        ("0 -> P @ 1\nwhen P > 5: P = 0\nwhen P > 5: P = P + 9", "same moment"),
    ],
)
def test_what_sbml_cannot_express(text, message):
    with pytest.raises(mesolve.SchemeError, match=message):
        mesolve.to_sbml(mesolve.parse(text))


def run(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code


def test_the_verb(tmp_path, capsys):
    path = tmp_path / "sis.xml"
    assert run("export", "sis", "N=30", "--until", "I > 9", "-o", path) == 0
    back = mesolve.load(path)
    assert back.start == {"S": 29, "I": 1}
    assert "until I > 9" in str(back)
    saved = path.read_text()
    assert run("export", path, "-o", path) == 2
    assert path.read_text() == saved
    assert run("export", "sis", "N=30", "--until", "I > 9") == 0
    assert capsys.readouterr().out == saved
