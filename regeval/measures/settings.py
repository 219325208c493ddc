"""The settings that every form of specificity and generalisation shares."""

from dataclasses import dataclass, replace
from typing import Literal

from regeval.errors import InputError, check_choice, check_count, check_positive

Measure = Literal["specificity", "generalisation"]

N_SAMPLES = 50_000
NORMS = ("l1", "l2")


@dataclass(frozen=True)
class Settings:
    """Specificity looks from the samples to the images, and generalisation the other way."""

    measure: Measure = "specificity"
    n_samples: int = N_SAMPLES
    norm: str = "l1"
    power: float = 1.0
    k: int = 1
    n_modes: int | None = None
    normalise: bool = True
    seed: int = 0

    def checked(self, n_subjects: int) -> "Settings":
        """As a user gave them, with each value in its own type."""
        check_choice("norm", self.norm, NORMS)
        settings = replace(
            self,
            n_samples=check_count("n_samples", self.n_samples, 2),
            power=check_positive("power", self.power),
            k=check_count("k", self.k, 1),
            n_modes=None if self.n_modes is None else check_count("n_modes", self.n_modes, 1),
            normalise=bool(self.normalise),
            seed=check_count("seed", self.seed, 0),
        )
        most = n_subjects if self.measure == "specificity" else settings.n_samples
        if settings.k > most:
            raise InputError(f"k is {self.k}, but there are only {most} neighbours to choose from")
        return settings

    def attrs(self) -> dict[str, str | float]:
        """As a result records them."""
        return {
            "norm": self.norm,
            "normalise": int(self.normalise),
            "n_samples": self.n_samples,
            "power": self.power,
            "k": self.k,
            "seed": self.seed,
        }
