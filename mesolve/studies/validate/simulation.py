"""The public `validate`: which checks each fate calls for, and the verdict."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from mesolve._errors import Error, SchemeError
from mesolve._progress import Progress, progress
from mesolve.model.scheme import Scheme, with_until
from mesolve.reference.simulation.driver import Seed, seed_of, threads_of, whole_number
from mesolve.reference.simulation.outcome import recorded_seed
from mesolve.reference.wkb import wkb
from mesolve.results.provenance import provenance
from mesolve.solvers.fate import solve
from mesolve.studies.data.columns import Columns
from mesolve.studies.validate.checks import Bench, Curve
from mesolve.studies.validate.law import Law, check_law
from mesolve.studies.validate.passage import (
    ExactPassage,
    check_chances,
    check_nearby_target,
    check_passage,
    fluctuation,
    solved_passage,
)

# The chance that a correct result fails, over all the rows together.
FALSE_ALARMS = 1e-4

_EVENTS = 10**8
_LONG_NAMES = {
    "exact": "exact value",
    "log10_exact": "log10 of the exact value",
    "wkb": "WKB value",
    "log10_wkb": "log10 of the WKB value",
    "wkb_ratio": "WKB / exact",
    "simulated": "simulated value",
    "standard_error": "standard error of the simulated value",
    "simulated_ratio": "simulated / exact",
    "z_score": "distance of the simulated from the exact value, as a normal deviate",
    "disagrees": "whether the z-score is beyond the limit",
}


def validate(
    scheme: Scheme,
    *,
    data: Any = None,
    kind: str | None = None,
    columns: Columns = None,
    until: str | None = None,
    rng: Seed = None,
    events: int | None = None,
    threads: int | None = None,
    max_states: int | None = None,
) -> xr.Dataset:
    """Exact, WKB and simulated values side by side, by `quantity`, with ratios, standard errors and z-scores.

    `passed` is false if any simulated value is further from the exact one than chance allows; a correct result
    fails about once in 10,000 calls. WKB is an approximation, so it is shown but not judged. `attrs["message"]` says
    what was out of reach. Each of a few simulations spends about `events` events, 1e8 by default.

    With `data`, your own observations are tested instead, and nothing is simulated. They are as for `log_likelihood`.
    The result has `passed`, one `p_value` for all the tests, and a row for each. `attrs["data"]` says how the data were
    understood, and `attrs["message"]` names impossible rows, and any simple cause of a disagreement.
    """
    if data is not None:
        from mesolve.studies.validate.comparison import validate_data

        if any(option is not None for option in (events, threads, max_states)):
            raise SchemeError(
                "events, threads and max_states are for validate's own simulations. Leave them out with data."
            )
        return validate_data(with_until(scheme, until), data, kind, columns, 0 if rng is None else seed_of(rng))
    if kind is not None or columns is not None:
        raise SchemeError("kind and columns describe data, but none was given.")
    scheme, seed = with_until(scheme, until), seed_of(rng)
    budget = whole_number("events", events, _EVENTS, 10**15)
    bench = Bench(np.random.default_rng(seed), budget, threads_of(threads), max_states)
    with progress("validating") as bar:
        bar.say("solving")
        exact = solve(scheme, layout="states", max_states=max_states)
        if "probability" in exact:
            _check_long_run(bench, Law(scheme, exact), bar)
        else:
            bar.say("simulating")
            _check_outcomes(bench, ExactPassage(scheme, exact))
    judged = sum(not math.isnan(check.z) for check in bench.checks)
    limit = -float(special.ndtri(FALSE_ALARMS / 2 / max(judged, 1)))
    details = {
        "fate": exact.attrs["fate"],
        "seed": recorded_seed(seed),
        "events": budget,
        "z_limit": limit,
        "message": "\n".join(bench.notes),
    }
    return _table(bench, limit).merge(_curves(bench.curves)).assign_attrs(provenance(scheme, "validate", details))


def _check_long_run(bench: Bench, law: Law, bar: Progress) -> None:
    theory, ends = _theory(bench, law), math.isfinite(law.log10_mte)
    bar.say("simulating")
    reached = check_law(bench, law, theory)
    if ends:
        passage = solved_passage(bench, law.scheme)
        reached &= not math.isnan(check_passage(bench, passage, passage.start, bench.events).z)
    if not reached and (route := fluctuation(law, bench.events)):
        check_nearby_target(bench, law.scheme, *route, ends=ends)


def _check_outcomes(bench: Bench, passage: ExactPassage) -> None:
    bench.notes.append("No WKB values: it gives no hit probability, nor a time from a given start.")
    if not check_chances(bench, passage):
        start = passage.system.start
        growth = f"{' + '.join(passage.system.species)} >= {2 * int(start.sum()) + 10}"
        check_nearby_target(bench, passage.scheme, start, growth, ends=True)


def _theory(bench: Bench, law: Law) -> xr.Dataset | None:
    try:
        theory = wkb(law.scheme)
    except Error as error:
        bench.notes.append(f"No WKB values: {error}")
        return None
    matters = (
        math.isfinite(law.log10_mte) or theory["variance" if "variance" in theory else "probability"].isnull().all()
    )
    if matters and (reason := theory.attrs.get("reason")):
        bench.notes.append(f"WKB is incomplete here: {reason.rstrip('.')}.")
    return theory


def _table(bench: Bench, limit: float) -> xr.Dataset:
    exact, theory, simulated, error, z = np.array(
        [(c.log10_exact, c.log10_wkb, c.simulated, c.error, c.z) for c in bench.checks]
    ).T
    with np.errstate(all="ignore"):
        columns = {
            "exact": 10.0**exact,
            "log10_exact": exact,
            "wkb": 10.0**theory,
            "log10_wkb": theory,
            "wkb_ratio": 10.0 ** (theory - exact),
            "simulated": simulated,
            "standard_error": error,
            "simulated_ratio": 10.0 ** (np.log10(simulated) - exact),
            "z_score": z,
            "disagrees": np.abs(z) > limit,
        }
    table = xr.Dataset(
        {name: ("quantity", values, {"long_name": _LONG_NAMES[name]}) for name, values in columns.items()},
        {"quantity": np.array([check.quantity for check in bench.checks], object)},
    )
    return table.assign(passed=((), not columns["disagrees"].any(), {"long_name": "whether no row disagrees"}))


def _curves(curves: list[Curve]) -> xr.Dataset:
    """The points of the plot, one species after another."""
    if not curves:
        return xr.Dataset()
    species = np.array([curve.species for curve in curves for _ in curve.counts], object)
    columns = {
        f"curve_{part}": ("point", np.concatenate([getattr(curve, part) for curve in curves]))
        for part in ("counts", "exact", "wkb", "simulated", "error")
    }
    return xr.Dataset({"curve_species": ("point", species), **columns})
