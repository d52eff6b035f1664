"""What `fit` tried, and what it chose."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple


class Score(NamedTuple):
    family: str
    description: str
    log_likelihood: float  # the mean over held-out rows
    standard_error: float  # of its difference from the chosen family's


@dataclass(frozen=True, repr=False)
class FitReport:
    """The chosen family, the score of each one tried with the chosen first, and each column's type."""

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
