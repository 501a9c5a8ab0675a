"""Turns a jaxpr into a graph of scalars, by interpreting it on NumPy arrays of nodes.

Reshaping, slicing and indexing with constants only move nodes about, so they leave no trace in the graph.
Loops are unrolled, and both branches of a `cond` are computed.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxfit.core.tracing import users_line
from jaxfit.lanes.frontend.elimination import Elimination, Substitution
from jaxfit.lanes.frontend.large_systems import factors_of, large_factorising, solution_of
from jaxfit.lanes.frontend.primitives import RULES, rule_for
from jaxfit.lanes.frontend.zeros import SKIP_ZEROS
from jaxfit.lanes.ir.graph import (
    BOOL,
    MAX_NODES,
    Graph,
    Level,
    Node,
    Unsupported,
    checked_dtype,
    elementwise,
    node_array,
    varying_nodes,
    with_varying_nodes,
)
from jaxfit.lanes.ir.kernel import Routine
from jaxfit.lanes.ir.memory import Location, Memory
from jaxfit.lanes.ir.sparse import Factorising, SparseTask
from jaxfit.lanes.linear import Pattern
from jaxfit.lanes.program import KEPT, ROUTINE
from jaxfit.lanes.sums import signed_sums

# The primitives that call a function. It is their parameter `jaxpr` or `call_jaxpr`.
_CALLS = ("jit", "checkpoint", "remat2", "closed_call", "custom_jvp_call", "custom_vjp_call")
_MAY_BE_SPARSE = SKIP_ZEROS.union(_CALLS)
_MIN_ROUTINE_OPERATIONS = 60  # below this, a call costs more than repeating the operations
# These read their arguments in another order than that in which a loop computes them. Values pass between
# loops only through memory, so a long argument is kept there first.
_READ_OUT_OF_ORDER = frozenset({"dot_general", "gather", "reduce_max", "reduce_min", "reduce_sum"})
_MIN_KEPT_SIZE = 24
_IN_MEMORY = ("load", "result")  # the operations whose values already lie there
# These take dozens of instructions each. Compact code applies them to a chunk at a time, in one routine.
_LONG_FUNCTIONS = frozenset({"exp", "log", "log1p"})
_CHUNK_SIZE, _MIN_CHUNK_SIZE = 32, 4
_MAX_UNROLLED_ITERATIONS = 10_000
_MAX_SPARSE_SIZE = 50_000_000  # elements of an array whose zeros are skipped
_MAX_WRITTEN_FACTORS = 12_000  # up to so many, a substitution is written out, which runs faster than loops

_Body = Callable[[list[np.ndarray]], list[np.ndarray]]


class Scalariser:
    """The interpreter. It adds to the graph of `memory`.

    Args:
        memory: The workspace, from which routines read their arguments.
        transparent: Whether to ignore the marks `routine` and `kept`, which hide what depends on what.
        compact: Whether short code matters more than fast code.
        has_sparse_loops: Whether the back end can run a `SparseTask`, which then need not be written out.
    """

    def __init__(
        self, memory: Memory, transparent: bool = False, compact: bool = False, has_sparse_loops: bool = False
    ) -> None:
        self.memory, self.transparent, self.compact = memory, transparent, compact
        self.graph: Graph = memory.graph
        self.has_sparse_loops = has_sparse_loops
        self._large_factorising = functools.cache(large_factorising)
        self._large_factors: dict[tuple, np.ndarray] = {}
        self._routines: dict[tuple, Routine] = {}
        self._factorisations: dict[tuple, tuple[Substitution, np.ndarray]] = {}
        self._live_equations: dict[Any, list] = {}  # by jaxpr, as a loop's body is evaluated many times

    def evaluate(self, closed: Any, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the results of a jaxpr for these arguments. One without constants need not be closed."""
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, args, strict=True))
        for variable, constant in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[variable] = self._constant(constant, variable.aval)

        def read(atom: Any) -> np.ndarray:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

        if jaxpr not in self._live_equations:
            self._live_equations[jaxpr] = _live_equations(jaxpr)
        for equation, last_read in self._live_equations[jaxpr]:
            table = equation.params["table"] if equation.primitive is signed_sums else None
            self.graph.equations[id(equation)] = len(table.rows) if table else 1
            try:
                results = self._apply(equation, [read(atom) for atom in equation.invars])
            except Unsupported as reason:
                reason.line = reason.line or users_line(equation)
                raise
            values.update(zip(equation.outvars, results, strict=True))
            for variable in last_read:
                del values[variable]
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, value: Any, aval: Any) -> np.ndarray:
        if isinstance(value, jax.core.Tracer):
            raise Unsupported("it reads a traced value from outside")
        return self.graph.constants(np.asarray(value, checked_dtype(aval.dtype)))

    def _apply(self, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        """Return the results of one equation."""
        name, params = equation.primitive.name, equation.params
        if name == "jit" and params["name"] == KEPT:
            return [self._keep(array) for array in self.evaluate(params["jaxpr"], args)]
        if name == "sparse_solve":
            return self._solve(args, **params)
        if name in _READ_OUT_OF_ORDER:
            args = [self._keep(arg) for arg in args]
        if name == "guarded":  # it wraps a primitive to make its derivative safe, and has the same value
            equation = equation.replace(primitive=params["operation"], params=dict(params["settings"]))
        if self.compact and name in _LONG_FUNCTIONS:
            return [self._apply_in_chunks(name, args[0])]
        if rule := rule_for(equation):
            result = rule(self.graph, equation, *args)
            return result if equation.primitive.multiple_results else [result]
        if name == "jit" and params["name"] == ROUTINE and not self.transparent:
            return self._call(params["jaxpr"], functools.partial(self.evaluate, params["jaxpr"]), args)
        if name in _CALLS:
            return self.evaluate(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], args)
        if name == "cond":
            index, *operands = args
            branches = [self.evaluate(branch, operands) for branch in params["branches"]]
            select = functools.partial(RULES["select_n"], self.graph, None, index)
            return [select(*cases) for cases in zip(*branches, strict=True)]
        if name == "scan":
            return self._unroll_scan(equation, args)
        if name == "while":
            return self._unroll_while(params, args)
        if all(isinstance(node, Node) and node.is_constant for arg in args for node in arg.flat):
            return self._evaluate_with_jax(equation, args)
        raise Unsupported(f"it uses the operation {equation.primitive.name!r}")

    def _apply_in_chunks(self, name: str, array: np.ndarray) -> np.ndarray:
        """Apply an elementwise primitive by calls of one routine, which takes a chunk of elements."""
        function = functools.partial(RULES[name], self.graph, None)
        varying = list(dict.fromkeys(varying_nodes(array)))
        results: dict[Node, Node] = {}
        for start in range(0, len(varying) - _MIN_CHUNK_SIZE + 1, _CHUNK_SIZE):
            chunk = varying[start : start + _CHUNK_SIZE]
            chunk += [varying[-1]] * (_CHUNK_SIZE - len(chunk))
            identity = name, chunk[0].dtype
            [chunk_results] = self._call(identity, lambda args: [function(*args)], [node_array(chunk)])
            results.update(zip(chunk, chunk_results, strict=True))
        return elementwise(lambda node: results.get(node) or function(node).item(), array)

    def _keep(self, array: np.ndarray) -> np.ndarray:
        """Return the same values, read back from memory if there are many that need computing."""
        if self.transparent or array.size < _MIN_KEPT_SIZE:
            return array
        computed = tuple(node for node in dict.fromkeys(varying_nodes(array)) if node.op not in _IN_MEMORY)
        if len(computed) < _MIN_KEPT_SIZE:
            return array
        read_back = dict(zip(computed, self._through_memory(computed), strict=True))
        return elementwise(lambda node: read_back.get(node, node), array)

    def _through_memory(self, nodes: tuple[Node, ...]) -> np.ndarray:
        """Return nodes with the same values, which are read from memory after `nodes` are stored there."""
        keep = self.graph.node("keep", nodes, BOOL, level=Level.ALWAYS)
        return node_array(list(self._results(keep, nodes)))

    def _results(self, producer: Node, values: Sequence[Node]) -> Iterator[Node]:
        """Yield the nodes that read back the `values` which a "call" or "keep" node has left in memory."""
        for index, value in enumerate(values):
            yield self.graph.node("result", (producer,), value.dtype, index)

    def _evaluate_with_jax(self, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        """Compute a primitive that has no rule at once, which is possible as its arguments are constants."""
        arrays = [
            np.array([node.detail for node in arg.flat], atom.aval.dtype).reshape(arg.shape)
            for arg, atom in zip(args, equation.invars, strict=True)
        ]
        with jax.core.eval_context():
            result = equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(equation.params))
        results = result if equation.primitive.multiple_results else [result]
        return [self._constant(value, out.aval) for value, out in zip(results, equation.outvars, strict=True)]

    def _unroll_scan(self, equation: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        if length > _MAX_UNROLLED_ITERATIONS:
            raise Unsupported("it has a long loop")
        # The arguments are constants, the carry and the scanned arrays. The results are the carry and the
        # stacked arrays. Scanned and stacked arrays are those with one axis more than the body sees.
        scanned_count = sum(arg.ndim > aval.ndim for arg, aval in zip(args, body.in_avals, strict=True))
        outputs = zip(equation.outvars, body.out_avals, strict=True)
        carry_count = sum(out.aval.ndim == aval.ndim for out, aval in outputs)
        carry_end = len(args) - scanned_count
        carry_start = carry_end - carry_count
        constants, carry, scanned = args[:carry_start], args[carry_start:carry_end], args[carry_end:]
        stacked = [np.empty(out.aval.shape, object) for out in equation.outvars[carry_count:]]
        for index in reversed(range(length)) if equation.params["reverse"] else range(length):
            results = self.evaluate(body, [*constants, *carry, *(array[index, ...] for array in scanned)])
            carry = results[:carry_count]
            for stack, result in zip(stacked, results[carry_count:], strict=True):
                stack[index, ...] = result
        return [*carry, *stacked]

    def _unroll_while(self, params: dict, args: list[np.ndarray]) -> list[np.ndarray]:
        """Unroll a loop whose condition folds to a constant in every iteration."""
        body_start = params["cond_nconsts"]
        carry_start = body_start + params["body_nconsts"]
        condition_constants, body_constants = args[:body_start], args[body_start:carry_start]
        carry = args[carry_start:]
        for _ in range(_MAX_UNROLLED_ITERATIONS):
            condition = self.evaluate(params["cond_jaxpr"], [*condition_constants, *carry])[0].item()
            if not condition.is_constant:
                break
            if not condition.detail:
                return carry
            carry = self.evaluate(params["body_jaxpr"], [*body_constants, *carry])
        raise Unsupported("it has a loop of unknown length")

    def _solve(self, args: list[np.ndarray], pattern: Pattern, transposed: bool) -> list[np.ndarray]:
        """Factorise each matrix once, keep its factors in memory, and substitute in a routine."""
        entries, right = args
        if task := self._large_factorising(pattern, entries[0].dtype):
            return [self._solve_large(task, entries, right, transposed)]
        key = (pattern, *entries)
        if key not in self._factorisations:
            elimination = Elimination(pattern, entries.tolist())
            stored = self._through_memory(tuple(elimination.factors))
            self._factorisations[key] = elimination.substitution, stored
        substitution, factors = self._factorisations[key]

        def substitute(args: list[np.ndarray]) -> list[np.ndarray]:
            return [node_array(substitution.solve(args[0].tolist(), args[1].tolist(), transposed))]

        return self._call((substitution, transposed), substitute, [factors, right])

    def _solve_large(
        self, task: Factorising, entries: np.ndarray, right: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """Do the same for a large system, in loops if the back end has them."""
        if self.has_sparse_loops and task.first_reciprocal > _MAX_WRITTEN_FACTORS:
            # The first slot of the factors stands for all of them, as an argument is passed by its pointer.
            first_factor = self._run(task, [entries], 1)
            return self._run(task.substitutings[transposed], [first_factor, right], len(right))
        key = (task, *entries)
        if key not in self._large_factors:
            if self.has_sparse_loops:
                factors = self._run(task, [entries], task.first_reciprocal + len(right))
            else:
                factors = self._through_memory(tuple(factors_of(task, entries.tolist())))
            self._large_factors[key] = factors

        def substitute(args: list[np.ndarray]) -> list[np.ndarray]:
            return [
                node_array(solution_of(task.substitutings[transposed], args[0].tolist(), args[1].tolist()))
            ]

        return self._call((task, transposed), substitute, [self._large_factors[key], right])[0]

    def _run(self, task: SparseTask, args: list[np.ndarray], count: int) -> np.ndarray:
        """Return the nodes that read the first `count` results of a task."""
        routine = self._routines.setdefault((task,), Routine([arg.size for arg in args], [], False, task))
        call = self.graph.node("call", tuple(itertools.chain(*args)), BOOL, routine, Level.ALWAYS)
        return node_array([self.graph.node("result", (call,), task.dtype, index) for index in range(count)])

    def _call(self, identity: Any, body: _Body, args: list[np.ndarray]) -> list[np.ndarray]:
        """Return `body(args)` as the results of a call. Calls with the same `identity` share one routine.

        Arguments that stay the same throughout a job are built into the routine, and are not passed.
        """
        varies = [any(node.level == Level.ALWAYS for node in arg.flat) for arg in args]
        built_in = [
            None if is_passed else tuple(arg.flat) for arg, is_passed in zip(args, varies, strict=True)
        ]
        key = (identity, *built_in)
        if key not in self._routines:
            self._routines[key] = self._define(body, args, varies)
        routine = self._routines[key]
        if routine.is_inlined:
            return body(args)
        passed = tuple(node for arg in itertools.compress(args, varies) for node in arg.flat)
        call = self.graph.node("call", passed, BOOL, routine, Level.ALWAYS)
        results = self._results(call, routine.varying_results)
        return [with_varying_nodes(array, results) for array in routine.results]

    def _define(self, body: _Body, args: list[np.ndarray], varies: list[bool]) -> Routine:
        """Make a routine of `body`. It reads each argument that `varies` through a pointer."""
        parameters, sizes = list(args), list[int]()
        for position, arg in itertools.compress(enumerate(args), varies):
            spec = jax.ShapeDtypeStruct(arg.shape, arg.flat[0].dtype)
            parameters[position] = self.memory.loads(Location(f"%argument{len(sizes)}", 0), spec)
            sizes.append(arg.size)
        results = body(parameters)
        return Routine(sizes, results, is_inlined=_is_short(results))


def _is_short(results: list[np.ndarray]) -> bool:
    """Say whether the results need too few varying operations to be worth a call."""
    seen: set[Node] = set()
    stack = varying_nodes(*results)
    while stack and len(seen) < _MIN_ROUTINE_OPERATIONS:
        node = stack.pop()
        if node.level == Level.ALWAYS and node.op != "load" and node not in seen:
            seen.add(node)
            stack.extend(node.operands)
    return len(seen) < _MIN_ROUTINE_OPERATIONS


def _live_equations(jaxpr: Any) -> list[tuple[Any, set]]:
    """Return the equations that the results depend on, each with the variables that no later one reads.

    Raises:
        Unsupported: An equation has an effect such as printing, or an array that is too large.
    """
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    live = []
    for equation in reversed(jaxpr.eqns):
        # A call or a loop with an effect is entered, so that the message names the operation inside it.
        if equation.effects and equation.primitive.name not in (*_CALLS, "cond", "scan", "while"):
            raise Unsupported(f"it uses the operation {equation.primitive.name!r}", users_line(equation))
        if equation.effects or needed.intersection(equation.outvars):
            max_size = _MAX_SPARSE_SIZE if equation.primitive.name in _MAY_BE_SPARSE else MAX_NODES
            if any(variable.aval.size > max_size for variable in equation.outvars):
                raise Unsupported("its arrays are too large")
            last_read = {atom for atom in equation.invars if not isinstance(atom, Literal)} - needed
            needed |= last_read
            live.append((equation, last_read))
    return live[::-1]
