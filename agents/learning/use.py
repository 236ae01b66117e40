"""What an estimated model is for, which decides what it assumes where the log says nothing."""

from enum import Enum, auto


class Use(Enum):
    EXPLORING = auto()  # its policy gathers more steps, so a quick fit will do
    ACTING = auto()  # its policy is the answer, and should keep to what the log has tried
    SCORING = auto()  # it estimates a given policy's return, and so must lean neither way
