"""The benchmarks of jaxfit. `python -m benchmarks` lists them, and README.md describes them."""
