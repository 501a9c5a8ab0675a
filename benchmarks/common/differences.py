"""The finite differences against which gradients are checked."""

# Central differences of fourth order: the weight of each offset, in steps.
STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
