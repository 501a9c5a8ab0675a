"""HANDOVER: delete this file."""

from jaxfit.simulate.engines.registry import depends_on_version as may_overdraw  # noqa: F401
