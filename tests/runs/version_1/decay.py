import jaxfit

model = jaxfit.ODE(lambda t, y, p: -p["k"] * y + p["inflow"], {"y": "y0"})
problem = jaxfit.Problem(
    model, "decay.csv", {"k": jaxfit.LogUniform(0.1, 5), "y0": (0.1, 5), "inflow": (0, 1)}
)
