"""Forward differentiation of a move. The tangent of the field `y` is the field `d_y`."""

from collections.abc import Callable, Collection

import jax

from jaxfit.lanes.program import Changes, Lane, Row


def with_tangents(do: Callable[[Lane], Changes], names: Collection[str]) -> Callable[[Lane], Changes]:
    """Extend `do`, so that where it sets one of `names`, it also sets the tangent of that name."""

    def do_with_tangents(lane: Lane) -> Changes:
        values = vars(lane)
        varied_names = [name for name in names if f"d_{name}" in values]

        def of_varied(*arrays: jax.Array) -> tuple[Changes, Changes]:
            changes = do(Lane(**values | dict(zip(varied_names, arrays, strict=True))))
            differentiated = {
                name: change.value if isinstance(change, Row) else change
                for name, change in changes.items()
                if name in names
            }
            return differentiated, changes

        primals = [values[name] for name in varied_names]
        tangents = [values[f"d_{name}"] for name in varied_names]
        _, new_tangents, changes = jax.jvp(of_varied, primals, tangents, has_aux=True)
        for name, tangent in new_tangents.items():
            change = changes[name]
            changes[f"d_{name}"] = Row(change.row, tangent) if isinstance(change, Row) else tangent
        return changes

    return do_with_tangents
