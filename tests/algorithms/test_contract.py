"""What every algorithm promises. Each one in the registry is tested here: see `cases.py`."""

import functools

import driver
import jax
import numpy as np
import pytest
from cases import ADJUSTED, CASES, EVERYDAY, VARIANTS
from driver import advance, answer, assert_same, begin, search, space_of

from jaxfit.algorithms.base import INFEASIBLE, Algorithm, Ending, Policy
from jaxfit.algorithms.registry import ALGORITHMS, imported
from jaxfit.core.distributions import Normal, Uniform
from jaxfit.core.parameters import Parameter

pytestmark = pytest.mark.usefixtures("float64")

# Nearly every problem has three parameters, so that one compiled program serves them all.
BOX = [(-5, 5)] * 3
CENTRE = [1.0, -2.0, 3.0]


def bowl(*arguments, **options):
    """Its constraint always holds, so that the test with a real one needs no other program."""
    return driver.bowl(*arguments, **options)._replace(least_sum=-np.inf)


def named(holds=lambda abilities: True, slow=False):
    """The cases whose abilities fit. A method's tests stay in one worker, which compiles it once."""
    cases = []
    for name, case in CASES.items():
        marks = [pytest.mark.xdist_group(name)]
        if slow or name not in EVERYDAY:
            marks.append(pytest.mark.slow)
        if holds(case.method.abilities):
            cases.append(pytest.param(case, id=name, marks=marks))
    return cases


@pytest.fixture(params=named())
def case(request):
    return request.param


@pytest.fixture
def method(case):
    return case.method


def ended(case, space, problem, **options):
    return search(case.method, space, problem, steps=case.steps, **options)


@functools.cache
def plain_search(case):
    """The search of the plain bowl, with which several tests compare theirs."""
    return ended(case, space_of(*BOX), bowl(CENTRE))


def assert_solves(case, space, problem, expected, *, atol=1e-6, rtol=0.0):
    """The search ends by itself at `expected`, keeps the bounds, and reports the best that it saw."""
    result = ended(case, space, problem)
    assert result.outcome.ending in (Ending.CONVERGED, Ending.STALLED, *case.endings)
    assert ((result.points >= np.asarray(space.lower)) & (result.points <= np.asarray(space.upper))).all()
    np.testing.assert_allclose(
        result.outcome.end,
        expected,
        atol=atol and np.maximum(atol, case.accuracy),
        rtol=rtol and max(rtol, case.accuracy),
    )
    assert result.outcome.value == result.values.min()
    assert result.outcome.value in result.values[(result.points == result.outcome.end).all(axis=1)]
    return result


def test_converges_within_the_bounds(case, method):
    result = assert_solves(case, space_of(*BOX), bowl(CENTRE), CENTRE)
    assert result.outcome.ending in case.endings


def test_the_same_seed_repeats_a_search_and_another_seed_changes_it(case, method):
    first, again, other = (search(method, space_of(*BOX), bowl(CENTRE), seed, steps=20) for seed in (1, 1, 2))
    assert_same(first, again)
    assert (first.points[0] != other.points[0]).all()


def test_an_ended_search_asks_for_nothing_and_keeps_its_outcome(case, method):
    first = plain_search(case)
    later = search(method, space_of(*BOX), bowl([0, 0, 0]), state=first.state)
    assert not later.record.active.any()
    assert_same(later.outcome, first.outcome)


def test_failed_points_rank_last_and_leave_no_trace(case, method):
    space = space_of(Parameter(-5, 5, start=-4), *BOX[1:])
    result = assert_solves(case, space, bowl(CENTRE, works=([0, -5, -5], 5)), CENTRE)
    assert np.isinf(result.values).any()
    # `auto` begins new searches all over the box until it stops.
    assert np.isfinite(result.values[-10:]).mean() >= (0.5 if case is CASES["auto"] else 1)
    assert not np.isnan(result.outcome.begin).any()


def test_ends_as_failed_when_everything_fails(case, method):
    result = search(method, space_of(*BOX), bowl(CENTRE, works=(6, 7)), steps=500)
    assert result.outcome.ending == Ending.FAILED
    assert result.outcome.value == np.inf
    assert (abs(result.points) <= 5).all()


def test_the_state_continues_identically_from_a_file(case, method, tmp_path):
    space, problem = space_of(*BOX), bowl(CENTRE)
    state = search(method, space, problem, steps=5).state
    leaves, structure = jax.tree.flatten(state)
    np.savez(tmp_path / "state.npz", *leaves)
    with np.load(tmp_path / "state.npz") as saved:
        loaded = jax.tree.unflatten(structure, [saved[f"arr_{index}"] for index in range(len(leaves))])
    assert_same(*(search(method, space, problem, state=one) for one in (loaded, state)))


def test_the_state_keeps_its_types_and_can_be_donated(case, method):
    def stages(key, space):
        first = method.init(key, space)
        asked, request = method.ask(first, space)
        reply = answer(method, bowl(CENTRE), request, space)
        return first, asked, method.tell(asked, space, request, reply)

    program = jax.make_jaxpr(stages)(jax.random.PRNGKey(0), space_of(*BOX))
    types = np.split(np.array([(leaf.str_short(), leaf.weak_type) for leaf in program.out_avals]), 3)
    assert types[0].tolist() == types[1].tolist() == types[2].tolist()
    assert not any(leaf.weak_type for leaf in program.out_avals)
    # Memory cannot be donated twice, nor while it is in use as an argument.
    space = space_of(*BOX)
    leaves = jax.tree.leaves((begin(method, space), space))
    assert len({leaf.unsafe_buffer_pointer() for leaf in leaves}) == len(leaves)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_the_objective_changes_little(case, scale):
    plain = plain_search(case)
    if not case.is_scale_free:  # its path changes, but no stop rule may take that for the end
        scaled = ended(case, space_of(*BOX), bowl(CENTRE, scale=scale))
        assert len(scaled.points) >= 0.7 * len(plain.points)
        return
    scaled = assert_solves(case, space_of(*BOX), bowl(CENTRE, scale=scale), CENTRE)
    assert scaled.outcome.ending == plain.outcome.ending
    assert len(scaled.points) == pytest.approx(len(plain.points), rel=0.3)


def test_shifting_the_objective_costs_only_its_rounding(case, method):
    # Values near 1e9 are 1.2e-7 apart, which hides any distance below 3.5e-4.
    assert_solves(case, space_of(*BOX), bowl(CENTRE, offset=1e9), CENTRE, atol=1e-3)


@pytest.mark.parametrize("error", [-1e-3, 1e-3])
def test_it_ends_whether_loose_values_are_too_high_or_too_low(case, error):
    result = ended(case, space_of(*BOX), bowl(CENTRE, offset=1.0)._replace(loose_error=error))
    assert result.outcome.ending in (Ending.CONVERGED, Ending.STALLED, *case.endings)
    np.testing.assert_allclose(result.outcome.end, CENTRE, atol=max(1e-3, case.accuracy))


def test_an_optimum_on_the_bounds(case, method):
    result = assert_solves(case, space_of(*BOX), bowl([-6, 7, 1]), [-5, 5, 1])
    assert result.outcome.value == pytest.approx(5, abs=1e-6 if case.accuracy <= 1e-6 else 6 * case.accuracy)


def test_nothing_piles_on_a_bound(case, method):
    result = assert_solves(case, space_of(*BOX), bowl([4.9, -4.9, 4.9]), [4.9, -4.9, 4.9])
    assert (abs(result.points[:100]) == 5).mean() < 0.05


@pytest.mark.slow
def test_one_parameter(case, method):
    assert_solves(case, space_of((-5, 5)), bowl([2.0]), [2.0])


def test_a_parameter_without_effect_does_not_keep_it_running(case, method):
    result = ended(case, space_of(*BOX), bowl(CENTRE, [1, 1, np.inf], offset=1.0))
    assert result.outcome.ending in (Ending.CONVERGED, Ending.STALLED, *case.endings)
    np.testing.assert_allclose(result.outcome.end[:2], CENTRE[:2], atol=case.accuracy)


def test_eighteen_decades_on_log_scale(case, method):
    space = space_of(*[Parameter(1e-9, 1e9, scale="log")] * 3)
    assert_solves(case, space, bowl([-8.5, 0, 7]), [-8.5, 0, 7])


@pytest.mark.parametrize("bounds", [(1e-9, 1e9), (-1e9, 1e9)])
@pytest.mark.parametrize("centre", [[1e-3, 1.0, 1e6], [1e-3, 1e-2, 1.0]])
def test_eighteen_decades_on_linear_scale(case, bounds, centre):
    tolerance = {"atol": 0, "rtol": 1e-4} if case.adapts_its_steps else {"atol": 2e8 * case.accuracy}
    problem = bowl(centre, centre if case.adapts_its_steps else 2e8)
    assert_solves(case, space_of(*[bounds] * 3), problem, centre, **tolerance)


def test_infinite_bounds(case, method):
    half_open = Parameter(0, distribution=Normal(1, 2)), Parameter(upper=0, distribution=Normal(0, 2))
    assert_solves(case, space_of(Normal(0, 2), *half_open), bowl([7, -1, -3]), [7, 0, -3])


def test_start_values_are_evaluated(case, method):
    space = space_of(Parameter(-5, 5, start=4.99), Parameter(-5, 5, start=-5), (-5, 5))
    begins = []
    for seed in (0, 1):
        result = search(method, space, bowl(CENTRE), seed, steps=1)
        table = jax.jit(method.table)(result.state)
        begin = np.asarray(result.outcome.begin if table is None else table.begin[0])
        assert begin[:2].tolist() == [4.99, -5]
        assert (result.points == begin).all(axis=1).any()
        begins.append(begin)
    assert begins[0][2] != begins[1][2]


def first_points(method, space):
    records = (search(method, space, bowl(CENTRE), seed, steps=1).record for seed in range(10))
    return np.concatenate([record.x[0][record.active[0]] for record in records])


def test_the_start_distribution_is_used(case, method):
    narrow = Parameter(-1000, 1000, distribution=Uniform(100, 101))
    points = first_points(method, space_of(narrow, Normal(-50, 0.1), (-1000, 1000)))
    assert abs(points[:, :2] - [100.5, -50]).max() < 2
    assert points[:, 2].std() > 100


def test_the_typical_size_is_used(case, method):
    # Beside a typical size of 1, which bounds this wide imply, all of this bowl is within the tolerance.
    centre = 1e-10 * np.array(CENTRE)
    space = space_of(*[Parameter(-1, 1, typical=1e-9)] * 3)
    assert_solves(case, space, bowl(centre, 1e-10), centre, atol=0, rtol=1e-5)


@pytest.mark.parametrize("case", [case for case in named(slow=True) if case.id not in VARIANTS])
def test_runs_under_vmap(case, method):
    space, problem = space_of(*BOX), bowl(CENTRE)
    states = jax.jit(jax.vmap(lambda seed: begin(method, space, seed)))(np.arange(3))
    step = jax.jit(jax.vmap(lambda state: advance(method, state, space, problem)))
    states, outcomes, _ = step(states)
    alone = search(method, space, problem, seed=2, steps=1).outcome
    np.testing.assert_allclose(outcomes.end[2], alone.end, atol=1e-9)
    for _ in range(case.steps // 5):
        if (np.asarray(outcomes.ending) != Ending.RUNNING).all():
            break
        states, outcomes, _ = step(states)
    assert set(outcomes.ending.tolist()) <= set(case.endings)
    np.testing.assert_allclose(outcomes.end, [CENTRE] * 3, atol=case.accuracy)


@pytest.mark.parametrize("case", named(lambda abilities: abilities.integers, slow=True))
def test_integers_beside_a_real_number(case):
    case, whole = case.suited_to(has_integers=True), Parameter(-5, 5, integer=True)
    space = space_of(whole, whole, (-5, 5))
    result = ended(case, space, bowl([1.4, -7, 2.5]))
    assert result.outcome.ending in (Ending.CONVERGED, Ending.STALLED, *case.endings)
    np.testing.assert_allclose(space.snap(result.outcome.end), [1, -5, 2.5], atol=case.accuracy)
    assert (abs(np.asarray(space.snap(result.points))) <= 5).all()


@pytest.mark.parametrize("case", named(lambda abilities: abilities.constraints, slow=True))
def test_it_finds_a_small_feasible_corner_and_the_optimum_on_its_edge(case):
    # A five-thousandth of the box is feasible.
    # Along the edge, some methods go on gaining next to nothing, so it need not have ended.
    case = case.suited_to(has_constraints=True)._replace(steps=case.constrained_steps or case.steps)
    result = ended(case, space_of(*BOX), bowl([1, 1, 1])._replace(least_sum=13.95))
    assert result.outcome.ending != Ending.FAILED
    assert result.outcome.value < INFEASIBLE <= np.median(result.values[:10])
    assert result.outcome.end.sum() >= 13.95
    assert result.outcome.value == pytest.approx(3 * 3.65**2, abs=max(0.05, 20 * case.accuracy))


@pytest.mark.parametrize("case", named(lambda abilities: abilities.asynchronous))
def test_replies_may_come_out_of_order(case):
    result = assert_solves(
        case._replace(steps=4 * case.steps), space_of(*BOX), bowl(CENTRE)._replace(delay=4), CENTRE
    )
    x, heard = result.record.x[:40], result.record.active[:40]
    assert 0.1 < heard.mean() < 0.6
    assert (x[1:] == x[:-1])[~heard[:-1]].all()
    assert (x[1:] != x[:-1]).any(axis=2)[heard[:-1]].mean() > 0.9


def test_every_registered_algorithm_has_a_case():
    assert set(ADJUSTED) <= set(ALGORITHMS)  # a misspelt name would be ignored
    assert all(type(CASES[name].method) is imported(location) for name, location in ALGORITHMS.items())


def test_a_misspelt_hook_is_refused():
    with pytest.raises(TypeError, match="Did you mean 'with_migrants'"):
        type("Misspelt", (Algorithm,), {"with_migrant": lambda self: None})
    with pytest.raises(TypeError, match="Did you mean 'prepare_island'"):
        type("Misspelt", (Policy,), {"prepare_islands": lambda self: None})
