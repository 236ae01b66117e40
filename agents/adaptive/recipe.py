"""AdaptiveFALP's ingredients, which the benchmark's ablation switches off one at a time."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    lp: bool = True
    smoothed: bool = True
    visited: bool = True
    aligned: bool = True
    polish: bool = True
    keep_best: bool = True
