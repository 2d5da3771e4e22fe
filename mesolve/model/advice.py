"""The error for a mass-action constant that mentions a reactant, with the lines that its author may have meant."""

from mesolve._errors import SchemeError
from mesolve.model.expressions import PRECEDENCE, Node, Number, mentions, to_text
from mesolve.model.folding import folded
from mesolve.model.syntax import ReactionLine, Term, side_text


def counted_twice(line: ReactionLine, reactant: str, written_out: Node) -> SchemeError:
    """A rate that is not zero without some reactant cannot be the whole propensity, so that line is not offered."""
    left, right = side_text(line.reactants), side_text(line.products)
    terms = _merged(line.reactants)
    lacking = [term for term in terms if folded(written_out, {term.species.name: 0}, positive_powers=True) != 0]
    product = "*".join([to_text(line.rate, PRECEDENCE["*"]), *map(_ways, lacking or terms)])
    offers = [f"{left} => {right} @ {product}    to multiply this rate by the reactants"]
    if not lacking:
        offers.insert(0, f"{left} => {right} @ {to_text(line.rate)}    if this is the whole propensity")
        offers.insert(0, f"{left} -> {right} @ k    with k free of {reactant}, for mass action")
    place = next((name.place for name in mentions(line.rate) if name.name == reactant), line.rate.place)
    return place.error(
        f"the rate constant mentions the reactant '{reactant}', which mass action already counts. Write\n      "
        + ", or\n      ".join(offers)
        + "."
    )


def _merged(terms: tuple[Term, ...]) -> list[Term]:
    """A + A is 2 A."""
    if any(term.coefficient != Number("1") for term in terms):
        return list(terms)
    return [Term(Number(str(terms.count(term))), term.species) for term in dict.fromkeys(terms)]


def _ways(term: Term) -> str:
    name, order = term.species.name, to_text(term.coefficient)
    return {"1": name, "2": f"{name}*({name}-1)/2"}.get(order, f"binomial({name}, {order})")
