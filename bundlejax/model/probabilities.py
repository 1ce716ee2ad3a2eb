"""What a model must tell for its demand to be analysed."""

from typing import Protocol


class ChoiceModel(Protocol):
    pass
