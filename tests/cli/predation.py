"""A user's problem file. Tests copy it beside counts.csv."""

import jaxfit

print("a user's own output")


def rhs(t, y, p):
    eaten = p["b"] * y[0] * y[1]
    return [p["a"] * y[0] - eaten, eaten - p["c"] * y[1]]


model = jaxfit.ODE(rhs, initial={"prey": 10.0, "predator": 5.0})
parameters = {"a": (0.1, 10), "b": jaxfit.LogUniform(1e-3, 1), "c": (0.1, 10)}
problem = jaxfit.Problem(model, data="counts.csv", parameters=parameters)


def in_two_places():
    return jaxfit.Problem(model, None, parameters, conditions={"wild": {}, "fenced": {"predator": 0}})
