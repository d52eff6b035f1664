"""What `fit` tried, and what it chose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple


class Score(NamedTuple):
    """How one family did on the held-out rows.

    Attributes:
        family: Its name in `fit`.
        description: The complexity that it chose.
        log_likelihood: The mean over held-out rows.
        standard_error: Of its difference from the chosen family's.
    """

    family: str
    description: str
    log_likelihood: float
    standard_error: float


@dataclass(frozen=True, repr=False)
class FitReport:
    """What `fit` tried, and what it chose. It is part of the model's repr and of its saved file.

    Attributes:
        family: The family chosen.
        scores: Best first. A family that does not apply, or that a quick trial shows hopeless, is left out.
        types: How each column was read.
        rows: The number of rows in the table.
        held_out: How many were held out. With under 10 rows none are, and there are no scores.
    """

    family: str
    scores: tuple[Score, ...]
    types: tuple[str, ...]
    rows: int
    held_out: int

    def __repr__(self) -> str:
        types = ", ".join(f"{self.types.count(kind)} {kind}" for kind in dict.fromkeys(self.types))
        lines = [f"Chose {self.family} for {self.rows:,} rows; columns: {types}."]
        if not self.held_out:
            return f"{lines[0]} Too few rows to hold any out."
        lines.append(f"Log-likelihood per row, on {self.held_out:,} held out:")
        for score in self.scores:
            error = "" if score.family == self.family else f"+/- {score.standard_error:.2f}"
            lines.append(f"  {score.family:<10}{score.log_likelihood:>11.2f} {error:<10} {score.description}")
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "scores": [score._asdict() for score in self.scores], "types": list(self.types)}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> FitReport:
        scores = tuple(Score(**score) for score in fields["scores"])
        return cls(**{**fields, "scores": scores, "types": tuple(fields["types"])})
