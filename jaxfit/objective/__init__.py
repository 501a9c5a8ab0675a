"""The fitting problem: a model, its data, and the objective that compares the two.

`problem` and `joint` hold the classes that users see, and `definition` what those are made of. The objective
is computed in two steps: `readout` simulates, and `comparison` turns the simulated numbers into a value.

These words are used throughout:

- The *value* is the number that a fit minimises.
- A *member* is one parameter vector of the population that is evaluated in one call. `theta` holds all
  parameters, the fixed ones too, on linear scale.
- A *job* is one simulation: of one member, under one condition, for one replicate.
- A *probe* is one number to read from a simulation: an element of a variable, at one time, in one condition.
- *Features* are the numbers of which the value is a simple function, such as the residuals of chi2.
- A *stage* is a span of time in which the model keeps its equations and the shapes of its states.
"""
