"""The search algorithms. Each is a set of pure functions on a state; begin with `base.Algorithm`.

These terms are used throughout:

    value       The objective at a point. Lower is better, and +inf means that it failed or is not yet known.
    gain        The amount by which a value has fallen.
    member      One point of a population.
    loose       Evaluated at a coarse solver tolerance, which is fast and good enough far from an optimum.
    tight       Evaluated at the problem's own solver tolerance.
    slot        A row of an array that holds one of several searches which run side by side.
    uniforms    Uniform random numbers between 0 and 1. `Space.at_shares` turns them into random points.

A comment such as [member, parameter] names the axes of an array.
"""
