"""An SBML model means the process that the standard says it does."""

import math
import pickle

import numpy as np
import pytest
from sbml_files import (
    DECAY,
    compartment,
    document,
    initial,
    jumps,
    load,
    load_text,
    parameter,
    reaction,
    rule,
    species,
    tag,
)
from sbml_files import math as mathml

import mesolve


def close(rates):
    return pytest.approx(rates, rel=1e-14, abs=0)


def birth_rate(folder, law, *elements, count=3, time=0.0):
    scheme = load(folder, species("X", 0), reaction("birth", "", "X", law), *elements)
    return jumps(scheme, time, X=count).get("X+1", 0)


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_every_level_reads_laws_as_propensities(tmp_path, level):
    pairing = reaction("pairing", "2 P", "D", "k*P*(P-1)/2", {"k": 0.5}, fast=False if level < (3, 2) else None)
    scheme = load(tmp_path, species("P", 10), species("D", 1), pairing, level=level)
    assert scheme.start == {"P": 10, "D": 1}
    assert scheme.parameters == {"k": 0.5}
    assert jumps(scheme, P=10, D=0) == {"D+1 P-2": 22.5}


def test_the_text_is_the_whole_model(tmp_path):
    scheme = load(tmp_path, *DECAY, values={"k": 3, "X": 50})
    assert "X => 0 @ k*X  # decay" in str(scheme)
    assert mesolve.parse(str(scheme)) == scheme == pickle.loads(pickle.dumps(scheme))
    assert (scheme.parameters, scheme.start) == ({"k": 3}, {"X": 50})


def test_local_parameters_shadow_ids_of_every_kind(tmp_path):
    elements = (
        *DECAY,
        parameter("birth_k", 100),
        reaction("birth", "", "X", "k + X + birth_k", {"k": 5, "X": 0.25}),
        reaction("pair", "", "2 X", "k", {"k": 7}),
    )
    assert jumps(load(tmp_path, *elements), X=3) == {"X-1": 6, "X+1": 105.25, "X+2": 7}
    changed = load(tmp_path, *elements, values={"k": 1, "pair_k": 9})
    assert jumps(changed, X=3) == {"X-1": 3, "X+1": 105.25, "X+2": 9}


@pytest.mark.parametrize(
    ("as_amount", "dimensions", "size", "rate"),
    [(True, 3, 4, 20), (False, 3, 4, 5), (False, 0, 4, 5), (False, 0, None, 20)],
)
def test_an_id_is_a_concentration_or_an_amount(tmp_path, as_amount, dimensions, size, rate):
    amount = species("X", 10, hasOnlySubstanceUnits=as_amount)
    scheme = load(tmp_path, compartment(size, dimensions=dimensions), amount, *DECAY[1:])
    assert jumps(scheme, X=10) == {"X-1": rate}


@pytest.mark.parametrize("as_amount", [True, False])
def test_an_initial_concentration_follows_the_compartment(tmp_path, as_amount):
    elements = (compartment(30), species("X", initialConcentration=0.1, hasOnlySubstanceUnits=as_amount), *DECAY[1:])
    assert load(tmp_path, *elements).start == {"X": 3}
    assert load(tmp_path, *elements, values={"cell": 100}).start == {"X": 10}
    assert load(tmp_path, *elements, values={"X": 7}).start == {"X": 7}


def test_a_missing_value_can_be_supplied(tmp_path):
    elements = (species("X", hasOnlySubstanceUnits=False), parameter("k"), DECAY[2])
    scheme = load(tmp_path, *elements, values={"X": 6, "k": 2, "cell": 3})
    assert jumps(scheme, **scheme.start) == {"X-1": 4}


def test_every_species_is_reported_as_an_amount(tmp_path):
    scheme = load(
        tmp_path,
        compartment(2),
        species("X", 0),
        species("food", initialConcentration=2.25, boundaryCondition=True, hasOnlySubstanceUnits=False),
        species("idle", 7, constant=True),
        species("y", hasOnlySubstanceUnits=False),
        rule("y", "3*X"),
        reaction("birth", "food", "X", "4*food"),
        reaction("death", "X", "food", "X"),
    )
    result = mesolve.stationary(scheme)
    assert result.mean_count.to_series().to_dict() == pytest.approx({"X": 9, "food": 4.5, "idle": 7, "y": 54}, 1e-9)
    assert result.variance.sel(species="y") == pytest.approx(36 * 9, rel=1e-9)


def test_initial_assignments_are_evaluated_once(tmp_path):
    elements = (
        species("X", 10),
        species("Y", 1),
        species("Z", boundaryCondition=True),
        parameter("k", 1),
        parameter("total", constant=False),
        rule("total", "X + Y + time"),
        initial("Y", "2*X"),
        initial("k", "total/10"),
        initial("Z", "X"),
        reaction("move", "X", "Y", "k*Z*X"),
    )
    scheme = load(tmp_path, *elements)
    assert scheme.start == {"X": 10, "Y": 20}
    assert jumps(scheme, 5.0, X=2, Y=100) == {"X-1 Y+1": 3 * 10 * 2}
    scheme = load(tmp_path, *elements, values={"X": 20})
    assert scheme.start == {"X": 20, "Y": 40}
    assert jumps(scheme, 5.0, X=2, Y=100) == {"X-1 Y+1": 6 * 20 * 2}


def test_a_growing_compartment_dilutes(tmp_path):
    food = species("food", initialConcentration=5, boundaryCondition=True, hasOnlySubstanceUnits=False)
    growth = (compartment(constant=False), rule("cell", "2 + time"), food)
    assert birth_rate(tmp_path, "food", *growth, time=6) == 10 / 8


def test_functions_bind_their_own_arguments(tmp_path):
    functions = (
        tag("functionDefinition", mathml("lambda(X, k, X^2/(k + X))"), id="hill"),
        tag("functionDefinition", mathml("lambda(k, X, hill(k, X) - X)"), id="outer"),
    )
    assert birth_rate(tmp_path, "outer(X + 3, k)", *functions, parameter("k", 2)) == 36 / 8 - 2


def test_a_reaction_id_is_its_rate(tmp_path):
    assert birth_rate(tmp_path, "decay + 1", reaction("decay", "X", "", "k*X", {"k": 5})) == 16


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("ln(X) + log10(X) + log(2, X)", math.log(3) + math.log10(3) + math.log2(3)),
        ("sqrt(X) + root(3, X) + X^-2", 3**0.5 + 3 ** (1 / 3) + 1 / 9),
        ("sinh(X*1e-9)", math.sinh(3e-9)),
        ("cosh(X) + sech(X) + csch(X) + coth(X)", math.cosh(3) + 1 / math.cosh(3) + (1 + math.cosh(3)) / math.sinh(3)),
        ("sec(X/3) + csc(X/3) + cot(X/3)", 1 / math.cos(1) + 1 / math.sin(1) + 1 / math.tan(1)),
        ("pi + exponentiale + avogadro/1e23", math.pi + math.e + 6.02214179),
        ("10 + quotient(-7, X) + rem(-7, X)/10", 7.9),
        ("ceil(X/2) + floor(X/2) + abs(-X) + factorial(X)", 12),
        ("max(X, 1, 5) - min(X, 4)", 2),
        ("20 - (X - 1) - 12/(X/2)/4", 16),
        ("(-2)^2 + 2^(X^2) - (2^X)^2", 452),
        ("piecewise(1, X < 2, 5, X < 4, 6, X < 9, 7)", 5),
        ("piecewise(4, X > 2)", 4),
        ("piecewise(1, lt(1, X, 2), 2, xor(X > 1, X > 2, true), 3)", 2),
        ("piecewise(1, implies(X > 1, X != 3), 2, !(X == 3) || false, 3)", 3),
        ('<cn type="rational">1<sep/>3</cn>', 1 / 3),
        ('<cn type="e-notation">1.1<sep/>-30</cn>', 1.1e-30),
        ("<apply><times/></apply>", 1),
        ("<apply><log/><cn>1000</cn></apply>", 3),
        ("<apply><root/><cn>9</cn></apply>", 3),
    ],
)
def test_mathml(tmp_path, law, expected):
    assert birth_rate(tmp_path, law) == close(expected)


@pytest.mark.parametrize(("base", "most"), [(2, 49), (3, 30), (5, 21), (10, 15)])
def test_logarithms_and_roots_of_perfect_powers_are_exact(tmp_path, base, most):
    logarithm = load(tmp_path, species("X", 0), reaction("birth", "", "X", f"log({base}, X)"))
    assert [jumps(logarithm, X=base**n)["X+1"] for n in range(1, most)] == list(range(1, most))
    root = load(tmp_path, species("X", 0), reaction("birth", "", "X", f"root({base}, X)"))
    assert [jumps(root, X=n**base).get("X+1", 0) for n in range(30)] == list(range(30))


def test_a_piecewise_with_no_match_is_an_error_when_reached(tmp_path):
    scheme = load(tmp_path, *DECAY, reaction("birth", "", "X", "piecewise(1, X > 2)"))
    with pytest.raises(mesolve.SchemeError, match=r"(?s)undefined.*# birth"):
        mesolve.stationary(scheme)


def test_a_long_table_takes_its_first_match(tmp_path):
    table = ", ".join(f"{n}, X <= {n}" for n in range(1, 150))
    scheme = load(tmp_path, species("X", 0), reaction("birth", "", "X", f"piecewise({table}, 150)"))
    assert [jumps(scheme, X=n)["X+1"] for n in range(1, 153)] == [*range(1, 151), 150, 150]


def test_long_sums_and_products(tmp_path):
    terms = "".join(f"<cn>{n}</cn>" for n in range(3000))
    assert birth_rate(tmp_path, f"<apply><plus/>{terms}<ci>X</ci></apply>") == sum(range(3000)) + 3
    signs = np.random.default_rng(1).choice([1, -1], 700)
    mixed = "".join(f" {'+' if sign > 0 else '-'} {n}" for n, sign in enumerate(signs))
    assert birth_rate(tmp_path, f"1000000{mixed}") == 1_000_000 + signs @ np.arange(700)
    mixed = "".join(f" {'*' if sign > 0 else '/'} 2" for sign in signs)
    assert birth_rate(tmp_path, f"X{mixed}") == 3 * 2.0 ** signs.sum()


@pytest.mark.parametrize("name", ["t", "pi", "all", "and", "not", "exp", "where", "until", "time", "variance", "e5"])
@pytest.mark.parametrize("kind", ["species", "parameter"])
def test_ids_that_the_language_uses(tmp_path, name, kind):
    factors = mathml("exp(piecewise(time, true, 0)) * pi").partition(">")[2].removesuffix("</math>")
    law = f"<apply><times/><ci>{name}</ci>{factors}</apply>"
    elements = (species(name, 1), reaction("r", "", f"2 {name}", law))
    if kind == "parameter":
        elements = (parameter(name, 1), species("X", 5), reaction("r", "", "2 X", law))
    scheme = load(tmp_path, *elements, values={name: 4})
    assert list(jumps(scheme, 1.0, **scheme.start).values()) == close([4 * math.e * math.pi])


def test_an_id_is_renamed_only_if_it_must_be(tmp_path):
    scheme = load(tmp_path, species("t", 3), parameter("gamma", 2), reaction("r", "t", "", "gamma*t"))
    assert (scheme.start, scheme.parameters) == ({"t": 3}, {"gamma": 2})
    assert "The id 'run' is 'run_' here" in str(load(tmp_path, species("run", 3), reaction("r", "run", "", "run")))


def test_a_law_needs_only_the_reactants_that_it_uses_up(tmp_path):
    scheme = load(
        tmp_path,
        species("X", 0),
        species("E", 0),
        reaction("birth", "X", "2 X", "5 + X"),
        reaction("drain", "E + 2 X", "E", "7"),
    )
    assert jumps(scheme, X=0, E=0) == {"X+1": 5}
    assert jumps(scheme, X=1, E=0) == {"X+1": 6}
    assert jumps(scheme, X=2, E=0) == {"X+1": 7, "X-2": 7}
    assert "taken as 0 where X would go negative" in str(scheme)


@pytest.mark.parametrize(
    ("left", "law", "forward", "backward"),
    [
        ("A", "2*A - 3*B", 10, 21),
        ("A", "-3*B + 2*A", 10, 21),
        ("A", "2*A + (-1)*3*B", 10, 21),
        ("A", "cell*(2*A - 3*B)/(1 + A + B)", 40 / 13, 84 / 13),
        ("A", "(1 - p)*(A - B/2)", 3.75, 2.625),
        ("A", "-(B - A)", 5, 7),
        ("A", "net", 5, 49),
        ("A", "A^p - B^p", 5**0.25, 7**0.25),
        ("2 A", "A*(A - 1)/2 - 3*B", 10, 21),
    ],
)
def test_a_reversible_law_is_split(tmp_path, left, law, forward, backward):
    others = (compartment(4), parameter("p", 0.25), parameter("net", constant=False), rule("net", "A - B^2"))
    scheme = load(tmp_path, species("A", 5), species("B", 7), reaction("r", left, "B", law, reversible=True), *others)
    n = 1 + (left == "2 A")
    assert jumps(scheme, A=5, B=7) == close({f"A-{n} B+1": forward, f"A+{n} B-1": backward})


def test_level_2_default_does_not_split_a_count_of_pairs(tmp_path):
    elements = (species("A", 5), reaction("r", "2 A", "", "A*(A - 1)/2", reversible=None))
    scheme = load(tmp_path, *elements, reaction("s", "", "A", "9 - 2*A", reversible=None), level=(2, 4))
    assert jumps(scheme, A=5) == {"A-2": 10, "A+1": 9, "A-1": 10}
    assert "amounts are read as counts" in str(scheme)


def test_stoichiometry_math(tmp_path):
    def product(formula):
        return tag("speciesReference", tag("stoichiometryMath", mathml(formula)), species="X")

    products = product("k*1e-5*1e5 + 1") + product('<cn type="rational">4<sep/>2</cn>')
    scheme = load(tmp_path, *DECAY, reaction("batch", "", products, "1"), level=(2, 4))
    assert jumps(scheme, X=0) == {"X+5": 1}
    assert jumps(scheme.with_values(k=4), X=0) == {"X+7": 1}


def test_species_reference_ids_and_conversion_factors(tmp_path):
    products = tag("speciesReference", id="n", species="X", constant=True)
    products += tag("speciesReference", id="m2", species="Y", stoichiometry=0.5, constant=True)
    elements = (
        species("X", 0),
        species("Y", 0, conversionFactor="four"),
        parameter("two", 2),
        parameter("four", 4),
        initial("n", "two + 1"),
        reaction("batch", "", products, "n + m2"),
    )
    assert jumps(load(tmp_path, *elements, conversionFactor="two"), X=0, Y=0) == {"X+6 Y+2": 3.5}
    assert jumps(load(tmp_path, *elements).with_values(m2=1), X=0, Y=0) == {"X+3 Y+4": 4}


def test_a_unit_that_comes_to_one_item(tmp_path):
    part = tag("unit", kind="mole", exponent=1, scale=-24, multiplier=1.66053907)
    unit = tag("unitDefinition", tag("listOfUnits", part), id="molecule")
    assert load(tmp_path, unit, *DECAY, substanceUnits="molecule").start == {"X": 10}


def test_constraints_on_constants_stay_in_force(tmp_path):
    scheme = load(tmp_path, *DECAY, tag("constraint", mathml("k > 1e-5")), tag("constraint", mathml("X >= 0")))
    assert jumps(scheme.with_values(k=3), X=1) == {"X-1": 3}
    with pytest.raises(mesolve.SchemeError, match=r"k > 0\.00001"):
        scheme.with_values(k=0)


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [
        *(("UTF-8", encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("UTF-16", "utf-8"),
        ("ISO-8859-15", "iso-8859-15"),
        ("no-such", "utf-8"),
    ],
)
def test_any_encoding_and_extension(tmp_path, declared, encoding):
    path = tmp_path / "model.scheme"
    path.write_bytes(document(*DECAY, name="Décès €").replace("UTF-8", declared).encode(encoding))
    assert str(mesolve.load(path)).startswith("# Décès €\n")


def test_a_name_stays_a_comment(tmp_path):
    scheme = load(tmp_path, *DECAY, name="a&#10;0 -> X @ 1&#8232;0 -> X @ 1 {0}")
    assert jumps(scheme, X=1) == {"X-1": 2}


def test_an_optional_package_is_mentioned(tmp_path):
    root = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false"'
    assert "package 'layout' is not read" in str(load(tmp_path, *DECAY, root=root))


def test_a_file_may_be_larger_than_a_scheme(tmp_path):
    text = document(*DECAY).replace("<listOfSpecies>", f"<!--{'x' * 2_000_000}--><listOfSpecies>")
    assert load_text(tmp_path, text).start == {"X": 10}
