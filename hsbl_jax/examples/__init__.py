"""The benchmark structures, built in code, and simulated surveys of any model."""

from hsbl_jax.examples.frame import benchmark_frame, benchmark_model
from hsbl_jax.examples.simulate import simulate_survey
from hsbl_jax.examples.studies import STUDIES, paper_study
from hsbl_jax.structure.shear import shear_building

__all__ = [
    "STUDIES",
    "benchmark_frame",
    "benchmark_model",
    "paper_study",
    "shear_building",
    "simulate_survey",
]
