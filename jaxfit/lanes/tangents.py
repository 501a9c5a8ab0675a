"""Forward differentiation of a move. The tangent of the field `y` is the field `d_y`."""

from collections.abc import Callable, Collection

import jax

from jaxfit.lanes.program import Changes, Lane, Row


def with_tangents(do: Callable[[Lane], Changes], names: Collection[str]) -> Callable[[Lane], Changes]:
    """The move that also sets the tangent of each of `names` that `do` sets."""

    def both(lane: Lane) -> Changes:
        values = vars(lane)
        read = [name for name in names if f"d_{name}" in values]

        def varied(*arrays: jax.Array) -> tuple[Changes, Changes]:
            changes = do(Lane(**values | dict(zip(read, arrays, strict=True))))
            own = {
                name: new.value if isinstance(new, Row) else new
                for name, new in changes.items()
                if name in names
            }
            return own, changes

        primals, tangents = ([values[prefix + name] for name in read] for prefix in ("", "d_"))
        _, slopes, changes = jax.jvp(varied, primals, tangents, has_aux=True)
        for name, slope in slopes.items():
            changes[f"d_{name}"] = Row(changes[name].row, slope) if isinstance(changes[name], Row) else slope
        return changes

    return both
