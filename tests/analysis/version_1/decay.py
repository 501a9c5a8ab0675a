import jaxfit

model = jaxfit.ODE(lambda t, y, p: -p["k"] * y, {"y": "y0"})
data = {"time": [1, 2, 3], "y": [1.2, 0.7, 0.5], "y_SD": [0.1] * 3}  # synthetic
problem = jaxfit.Problem(model, data, {"k": jaxfit.LogUniform(0.1, 5), "y0": (0.1, 5)})
