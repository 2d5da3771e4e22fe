"""Transition paths, against closed forms, dense linear algebra and simulation."""

import json

import numpy as np
import pytest
import xarray as xr
from mpmath import mp

import mesolve
from validation.paths import SIR, SOURCES, compared


@pytest.mark.parametrize("N", [30, 5000])
def test_one_species_against_sums_of_resistances(N):
    """From the stable state down to extinction, over a barrier of up to 1e400."""
    top = N // 2
    result = mesolve.paths(mesolve.load("sis", N=N, I=top), source=f"I >= {top}")
    with mp.workdps(40):
        weights = [mp.mpf(1)]
        for n in range(1, top):
            weights.append(weights[-1] * 2 * n * (N - n) / N / (n + 1))
        resistances = [1 / (weight * n) for n, weight in enumerate(weights, 1)]
        below, above = np.cumsum(resistances)[:-1], np.cumsum(resistances[::-1])[::-1][1:]
        total = sum(resistances)
        times = np.array(weights[:-1]) * below * above / total
        committor, density = ([float(mp.log10(x)) for x in values] for values in (above / total, times / sum(times)))
    inside = result.sel(I=range(1, top))
    assert inside.log10_committor.values == pytest.approx(committor, abs=1e-10)
    assert inside.log10_path_density.values == pytest.approx(density, abs=1e-10)
    assert float(result.transit_time) == pytest.approx(float(sum(times)), rel=1e-10)
    assert result.committor.sel(I=[0, top]).values.tolist() == [1, 0]
    assert result.route.sel(species="I").values.tolist() == list(range(top, -1, -1))


def test_a_route_passes_through_a_deep_basin():
    """The current there is 1e-80 of the flow each way."""
    result = mesolve.paths(mesolve.load("sis", N=1000, I=990))
    assert result.route.sel(species="I").values.tolist() == list(range(990, -1, -1))
    assert float(result.transit_time) == pytest.approx(
        float(mesolve.quasi_stationary(mesolve.load("sis", N=1000)).mte), rel=1e-8
    )


@pytest.mark.parametrize("source", SOURCES)
def test_against_simulated_paths(source):
    exact, simulated, errors = compared(source, 10_000)
    assert (np.abs(simulated - exact) <= 4 * errors).all() and (errors < 0.03 * exact).all()


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_against_dense_matrices(method):
    size = 50
    s, i = np.divmod(np.arange(size**2), size)
    rates = np.zeros((size**2, size**2))
    for rate, ds, di in ((16 + 0 * s, 1, 0), (s, -1, 0), (0.5 * s * i, -1, 1), (2 * i, 0, -1)):
        moves = np.flatnonzero((rate > 0) & (i > 0) & (s + ds < size) & (i + di < size))
        rates[moves, moves + size * ds + di] = rate[moves]
    matrix, source, live = np.diag(rates.sum(axis=1)) - rates, i >= 5, i > 0
    inside, stay, committor = live & ~source, np.zeros(s.size), 1.0 * ~live
    stay[live] = np.linalg.solve(matrix[live][:, live].T, ((s == 4) & (i == 6))[live])
    committor[inside] = np.linalg.solve(matrix[inside][:, inside], rates[inside][:, ~live].sum(axis=1))
    since = stay * source
    since[inside] = np.linalg.solve(matrix[inside][:, inside].T, (since @ rates)[inside])

    result = mesolve.paths(mesolve.parse(SIR), source="I >= 5", wkb=False, method=method, rtol=1e-8)
    shown, times = result.sel(S=range(18), I=range(1, 5)), (since * committor).reshape(size, size)
    assert shown.committor.values == pytest.approx(committor.reshape(size, size)[:18, 1:5], rel=1e-8, abs=0)
    assert (shown.path_density * result.transit_time).values == pytest.approx(times[:18, 1:5], rel=1e-8, abs=0)
    flows = since[:, None] * rates * committor
    net, route = flows - flows.T, result.route.values @ [size, 1]
    reached, bottleneck = source.copy(), net[route[:-1], route[1:]].min()
    for _ in range(size):
        reached |= (net[reached] > bottleneck * (1 + 1e-6)).any(axis=0)
    assert source[route[0]] and not live[route[-1]] and bottleneck > 0 and not reached[~live].any()


def test_the_route_follows_the_wkb_path():
    result = mesolve.paths(
        mesolve.load("toggle-switch", v=100, X=93, Y=7), source="X - Y >= 80", until="Y - X >= 80", rtol=1e-6
    )
    climb = result.route.values[result.route.values @ [1, -1] > 0]
    assert np.abs(climb[:, None] - result.wkb_path.values[0]).max(axis=2).min(axis=1).max() < 5
    assert float(result.committor.sel(X=35, Y=35)) == pytest.approx(0.5, rel=1e-6)
    assert float(result.path_density.sum()) == pytest.approx(1, rel=1e-6)


def test_a_runaway_is_no_transition_path():
    """Given that it dies out, a branching process has its birth and death rates swapped."""
    rising, falling = (mesolve.parse(f"A -> 2 A @ {b}\nA -> 0 @ {d}\nA = 1") for b, d in ((2, 1), (1, 2)))
    first, second = (mesolve.paths(scheme.with_values(A=6)) for scheme in (rising, falling))
    assert float(first.transit_time) == pytest.approx(float(second.transit_time), rel=1e-10)
    assert float(first.committor.sel(A=3)) == pytest.approx(1 / 9, rel=1e-10)


def test_a_single_jump_takes_no_time_and_a_burst_lands_in_the_target():
    assert float(mesolve.paths(mesolve.parse("A -> 0 @ 1\nA = 1")).transit_time) == 0
    result = mesolve.paths(mesolve.parse("0 -> geometric(3) A @ 1\nA -> 0 @ 1"), until="A >= 25")
    assert result.route.values[0] == 0 and result.route.values[-1] >= 25 and (result.route.values[:-1] < 25).all()


def test_cover_reaches_a_rare_source_and_far_committors():
    scheme = mesolve.load("two-types", K=4)
    for source in ("A >= 60", "A + B == 4"):
        found, walled = (
            mesolve.paths(scheme, source=source, wkb=False, **{option: counts})
            for option, counts in (("cover", {"A": 60}), ("bounds", {"A": 95, "B": 70}))
        )
        assert float(found.transit_time) == pytest.approx(float(walled.transit_time), rel=1e-10)
        line = {"A": range(61), "B": 0}
        assert found.committor.sel(line).values == pytest.approx(walled.committor.sel(line).values, rel=1e-10, abs=0)


def test_a_counter_is_left_out():
    counted = mesolve.paths(mesolve.parse(SIR.replace("I -> 0", "I -> R")), source="I >= 5", wkb=False)
    plain = mesolve.paths(mesolve.parse(SIR), source="I >= 5", wkb=False)
    assert float(counted.transit_time) == pytest.approx(float(plain.transit_time), rel=1e-10)
    assert "R does not act" in counted.attrs["notes"]


def test_results_give_way_to_the_names_of_species():
    result = mesolve.paths(mesolve.parse(SIR.replace("S", "route").replace("I", "committor")))
    assert result.committor_.dims == ("route", "committor") and result.route_.values[0].tolist() == [4, 6]
    assert mesolve.plot(result).axes


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"source": "J > 3"}, mesolve.SchemeError, "(?s)source.*unknown name 'J'"),
        ({"source": 3}, mesolve.SchemeError, "source must be text"),
        ({"source": "I < 0"}, mesolve.SolveError, "never visits the source"),
        ({"source": "I > t"}, mesolve.SolveError, "time t"),
        ({"until": "I < 0"}, mesolve.SolveError, "no path leads"),
        ({"until": "I > 0"}, mesolve.SolveError, "already ended"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        mesolve.paths(mesolve.load("sis", N=20), **options)


def test_command(command, tmp_path):
    status, output, _ = command("paths", "endemic-sir", "N=30", "--source", "I >= 10", "-o", "r.nc", "--plot", "r.png")
    saved = xr.load_dataset(tmp_path / "r.nc")
    assert status == 0 and f"Transit time {float(saved.transit_time):.6f}"[:-1] in output
    assert [line.get_label() for line in mesolve.plot(saved).axes[0].lines] == ["dominant route", "WKB path"]
    scalars = json.loads(command("paths", "sis", "N=20", "I=3", "--json", "--layout", "states", "--plot", "s.png")[1])
    assert scalars["route"] == [[17, 3], [18, 2], [19, 1], [20, 0]]
