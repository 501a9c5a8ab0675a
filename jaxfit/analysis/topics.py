"""The warnings that the report treats in a way of their own."""

from enum import StrEnum


class Topic(StrEnum):
    """The words that open one. An archive holds a warning as its text alone, so they are part of a format."""

    ON_A_BOUND = "On a bound"
    UNDETERMINED = "The data do not determine"
    ENDED_BY_BOUNDS = "Bounds, and not the data,"
    BETTER_IN_PROFILES = "The profiles found a better optimum"
    BETTER_IN_CHAINS = "A chain found a better optimum"
    UNCONVERGED = "The chains have not converged"

    @classmethod
    def of(cls, warning: str) -> "Topic | None":
        return next((topic for topic in cls if warning.startswith(topic)), None)
