"""Solve seeded random networks with automatic truncation, and compare each with an independent value.

    python -m validation.random_networks [--count 2000] [--method auto] [--engine auto] [--least-species 1]

A network is wrong if a value is off by more than rtol, or an infinite one is finite. A false verdict is a wrong fate, a
law that does not exist, or "there is no law" where there is one. It is incomplete if a value other than the main one is
NaN, and slow if it is stopped after 30 s of processor time.
"""

import argparse
import collections
import itertools
import math
import random
import signal
import time

import numpy as np
from mpmath import mp

import mesolve
from validation.network_families import FAMILIES, NAMES

RTOL, SLOW_SECONDS = 1e-10, 30.0
VERDICTS = ("right", "incomplete", "refused", "slow", "wrong", "false verdict")


def case_of(seed, most_species=4):
    draw = random.Random(seed)
    with mp.workdps(60):
        cases = (FAMILIES[seed % len(FAMILIES)](draw) for _ in itertools.count())
        return next(case for case in cases if len(set(mesolve.parse(case.text).species) & set(NAMES)) <= most_species)


def judge(case, **options):
    """One of `VERDICTS` other than slow, and what went wrong."""
    try:
        result = getattr(mesolve, case.call)(mesolve.parse(case.text), cover=case.cover, **options)
    except mesolve.SolveError as error:
        denies = str(error).startswith("there is no")
        if denies:
            return ("false verdict" if case.values else "right"), str(error)
        return "refused", str(error)
    if not case.values or (case.fate and result.attrs["fate"] != case.fate):
        return "false verdict", f"a result, with the fate {result.attrs.get('fate')}"
    verdict = "right", ""
    for variable, where, exact in case.values:
        found = value_of(result, variable, where)
        if mp.isnan(found):
            verdict = "incomplete", f"{variable} at {where}: {result.attrs.get('notes')}"
            if variable == case.values[0][0] or "notes" not in result.attrs:
                return "wrong", verdict[1]
        elif found != exact and not abs(found / exact - 1) <= RTOL:
            return "wrong", f"{variable} at {where} is {mp.nstr(found, 13)}, not {mp.nstr(mp.mpf(exact), 13)}"
    return verdict


def value_of(result, variable, where):
    """From the logarithm, if the value itself is out of range."""
    where = {name: count for name, count in where.items() if name in result[variable].coords}
    pair = [result[name] for name in (variable, f"log10_{variable}")]
    for name, wanted in where.items():
        pair = [values.where(values[name] == wanted) for values in pair]
    plain, log10 = (np.fmax.reduce(np.ravel(values), initial=math.nan) for values in pair)
    return mp.mpf(plain) if 1e-300 < abs(plain) < 1e300 else mp.mpf(10) ** log10


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--least-species", type=int, default=1)
    arguments = parser.parse_args()
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    tally, times = collections.Counter(), []
    for seed in range(arguments.first, arguments.first + arguments.count):
        case, family, began = case_of(seed), FAMILIES[seed % len(FAMILIES)].__name__, time.process_time()
        if len(mesolve.parse(case.text).species) < arguments.least_species:
            continue
        try:
            signal.setitimer(signal.ITIMER_PROF, SLOW_SECONDS)
            verdict, why = judge(case, method=arguments.method, engine=arguments.engine)
        except KeyboardInterrupt:
            if signal.getitimer(signal.ITIMER_PROF)[0]:
                raise
            verdict, why = "slow", ""
        signal.setitimer(signal.ITIMER_PROF, 0)
        times.append(time.process_time() - began)
        tally[family, verdict] += 1
        if verdict != "right" or times[-1] > SLOW_SECONDS / 6:
            print(f"seed {seed}, {verdict} in {times[-1]:.1f} s: {case.call} {case.text!r}\n    {why}", flush=True)
    print(f"{'':18}" + "".join(f"{verdict:>15}" for verdict in VERDICTS))
    for family in (family.__name__ for family in FAMILIES):
        print(f"{family:18}" + "".join(f"{tally[family, verdict]:15}" for verdict in VERDICTS))
    print(f"{'all':18}" + "".join(f"{sum(n for (_, v), n in tally.items() if v == w):15}" for w in VERDICTS))
    print(f"seconds: median {np.median(times):.2f}, longest {max(times):.1f}, in all {sum(times):.0f}")


if __name__ == "__main__":
    main()
