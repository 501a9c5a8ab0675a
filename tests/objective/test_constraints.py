import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from jaxfit.core.errors import InputError
from jaxfit.objective.constraints.language import read_constraints
from jaxfit.objective.constraints.penalties import Penalties

COURSES = {
    "A": lambda t: t,
    "B": lambda t: 10 - t,
    "C": lambda t: abs(t - 5),  # passes 2.01 at 2.99 and at 7.01
    "peak": lambda t: np.maximum(1 - 4 * abs(t - 3), 0),  # 0 at every time of the data
    "flag": lambda t: 1.0 * (t >= 4),
}
SCALES = {"": 1.0, "wt": 1.0, "high dose": 2.0, "0.5": 0.5}


@pytest.fixture(autouse=True, scope="module")
def _float64():
    with jax.enable_x64(True):
        yield


def prepare(text, conditions=("",), times=(0, 5, 10)):
    penalties = Penalties(read_constraints(text), list(COURSES), conditions, np.array(times), 0.0)
    probes = zip(*penalties.probes[:3], strict=True)
    return penalties, np.array([SCALES[where] * COURSES[name](min(t, 99)) for where, t, name in probes])


def values(text, *args, **options):
    penalties, numbers = prepare(text, *args, **options)
    return np.asarray(jax.jit(penalties)(numbers)).tolist()


BY_HAND = {
    "A < B always": 10,
    "A < B until 5": 0,
    "A<B UNTIL 6 Weight 3  # with a remark": 6,
    "A > B after 4": 2,
    "A > 12 once": 2,
    "A > 9 once": 0,
    "peak < 0.25 always": 0.75,
    "A >= 7 at 5": 2,
    "-1e0 > A at time = 2": 3,
    "A < 90 at inf": 9,
    "A < 1 between 2, 3.33": 2.33,
    "A < 1 between 2,2": 1,
    "A < 1 once between 2.22 and 4": 1.22,
    "A < 1 at C=2.01": 1.99,
    "A < 1 at C=2.01 everytime": 1.99 + 6.01,
    "A < 1 at C=2.01 first before": 1.95,
    "A < 1 at C=77": 0,
    "A > 1 at C=5": 1,
    "A < 1 at C=0 everytime": 4,
    "time < 1 at B=2.51": 6.49,
    "flag > 0.75 at 4": 0,
    "flag > 0.75 at 4 before": 0.75,
    "A < 1 between C=2.01, B=3.77": 5.23,
    "A > 9 between C=2.01, B=3.77": 6.01,
    "A < 1 between C=2.01, C=2.01": 6.01,
    "A < 1 between 4, C=2.01": 6.01,
    "A < 1 between C=2.01, 6": 5,
    "A < 1 between C=2.01, 2": 9,
    "A < 1 between 4, C=77": 9,
    "A < 1 between C=77, 4": 0,
    "A < 1 once after C=2.01": 1.99,
    "A at 5 < B at 7": 2,
    "A at 1 > A at C=2.01": 1.99,
    "A at 9 < B at C=77": 0,
    "A < 5 at 6 weight 2 min 4": 8,
    "A < 5 at 5 weight 2 min 4": 8,
    "A <= 5 at 5 weight 2 min 4": 0,
    "flag < 0.5 at 6 weight 10 altpenalty B > 7 min 1": 30,
    "flag < 0.5 at 6 weight 10 altpenalty B > 2 min 1": 10,
    "flag < 0.5 at 3 weight 10 altpenalty B > 9 min 1": 0,
    "A < 5 at 4 confidence 0.98 tolerance 2": -math.log(0.01 + 0.98 * norm.cdf(0.5)),
    "A < 5 at 6 pmin 0.1 pmax 0.8 tolerance 1": -math.log(0.1 + 0.7 * norm.cdf(-1)),
    "A < 5 at 10 confidence 1 tolerance 0.1": -norm.logcdf(-50),
    "A < 5 always confidence 0.98": -math.log(0.01),
    "A < 5 once confidence 0.98": -math.log(0.99),
    "A < 5 at 6 logit scale 2": math.log(1 + math.exp(0.5)),
}


def test_penalties_are_those_computed_by_hand():
    assert dict(zip(BY_HAND, values(list(BY_HAND)), strict=True)) == pytest.approx(BY_HAND, abs=1e-6)


def test_the_gradient_follows_the_crossing():
    lines = [
        "A < 1 at C=2.01",
        "A < 1 until C=2.01",
        "A < 1 at flag=77",
        "A < 5 at 6 confidence 1 tolerance 1",
    ]
    penalties, numbers = prepare(lines)
    # With C scaled by s, it crosses at 5 - 2.01 / s.
    slopes = jax.jit(
        jax.jacrev(lambda s: penalties(numbers * jnp.where(penalties.probes.variable == "C", s, 1)))
    )
    assert slopes(1.0).tolist() == pytest.approx([2.01, 2.01, 0, 0])


def test_a_nan_spoils_the_terms_that_read_it_and_no_others():
    penalties, numbers = prepare(
        ["A < 20 at C=1", "C < 20 once", "C < 9 always confidence 0.9", "A < 1 at 3"]
    )
    numbers[(penalties.probes.variable == "C") & (penalties.probes.time == 10)] = np.nan
    np.testing.assert_equal(np.asarray(jax.jit(penalties)(numbers)), [np.nan, np.nan, np.nan, 2])


def test_which_conditions_a_constraint_holds_in(tmp_path):
    conditions = ["wt", "high dose", "0.5"]
    for stem in ("wt", "all"):
        (tmp_path / f"{stem}.prop").write_text("# a remark\n\nA < 1 at 4\n")
    sources = [
        tmp_path / "wt.prop",
        str(tmp_path / "all.prop"),
        "A < wt.A at 4",
        '"high dose".A < 0.5.A at 4',
    ]
    assert values(sources, conditions) == [3, 3, 7, 1, 4, 0, 6]


def test_what_was_read_can_be_given_again():
    first = read_constraints("A < 1 once\nB < 1 once")
    assert read_constraints([first, first[0]]) == (*first, first[0])


def test_the_program_grows_with_neither_times_nor_constraints():
    def size(count, times):
        penalties, numbers = prepare([f"A < {n} until C={n}" for n in range(count)], times=times)
        return len(jax.make_jaxpr(penalties)(numbers).eqns)

    assert size(2, [10]) == size(40, np.linspace(0, 10, 3000))


@settings(max_examples=10, deadline=None)
@given(st.floats(0, 10), st.floats(0, 10), st.floats(-5, 15))
def test_a_rising_course_is_judged_at_the_ends_of_its_interval(one, other, level):
    first, last = sorted((one, other))
    lines = [f"A < {level} {when} between {first}, {last}" for when in ("always", "once")]
    penalties, numbers = prepare(lines)
    assert len(numbers) < 300
    assert jax.jit(penalties)(numbers).tolist() == pytest.approx(
        [max(last - level, 0), max(first - level, 0)]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("peek < 1 always", "unknown variable 'peek'. Did you mean 'peak'?"),
        ("wtt.A < 1 always", "unknown condition 'wtt'. Did you mean 'wt'?"),
        ("A < 1", "found the end of the line, where 'always', 'once'"),
        ("A < 1 allways", "found 'allways'"),
        ("A == 1 always", "found '=='"),
        ("A + B < 1 always", "Arithmetic is not supported"),
        ("A < 1 at 1,5", "decimal mark"),
        ("A < 1 always wieght 2", "found 'wieght'"),
        ("A < 1 always weight 2 confidence 0.9", "found 'confidence'"),
        ("A < 1 always weight -2", "the weight must be 0 or more"),
        ("A < 1 always confidence 95", "must be from 0 to 1"),
        ("A < 1 always confidence 1", "Add a tolerance"),
        ("A < 1 always pmin 0.9 pmax 0.1", "pmin must be below pmax"),
        ("A at C=1 everytime < B at 2", "everytime is not supported"),
        ("A at 1 < B at 2 weight 1 altpenalty C < 1", "altpenalty is not supported"),
        ("A < 1 between 5, 2", "before it begins"),
        ("A < 1 at -1", "before the model's start"),
        ("A < 1 until inf", "'at inf'"),
        ("1 < 2 always", "names no variable"),
        ("A < wt.A always", "both sides"),
    ],
)
def test_a_wrong_line_is_refused_with_its_place(tmp_path, line, message):
    (tmp_path / "rules.prop").write_text(f"A < B always\r\n{line}\r\n", encoding="utf-8-sig", newline="")
    with pytest.raises(InputError, match=rf"rules\.prop, line 2: .*{re.escape(message)}"):
        prepare(tmp_path / "rules.prop", ["wt"])


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ("A < 1 always", "nothing says how long to simulate"),
        ("my rules.prop", "no such file"),
        ("A = 1 always", "found '='"),
        ("# A < 1 always", "holds no constraint"),
        (5, "not 5"),
    ],
)
def test_other_mistakes(sources, message):
    with pytest.raises(InputError, match=message):
        prepare(sources, times=[np.inf])
