"""Evaluate image registration without ground truth.

The names in `__all__` are the public interface. The submodules are internal.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that `regeval --help` does not wait for NumPy.
_PUBLIC = {
    "AppearanceModel": "models.appearance",
    "InputError": "errors",
    "InputWarning": "errors",
    "TextureModel": "models.texture",
    "affine_of": "core.stacks",
    "appearance_scores": "measures.appearance",
    "compare": "comparison.api",
    "compose": "warps.algebra",
    "description_length": "registration.mdl.api",
    "field_metrics": "measures.field_metrics",
    "fit_mdl": "registration.mdl.api",
    "generalisation": "measures.specificity",
    "generalised_overlap": "measures.overlap",
    "into_frame": "warps.algebra",
    "invert": "warps.algebra",
    "jacobian_determinant": "measures.field_metrics",
    "label_metrics": "measures.label_metrics",
    "landmark_error": "measures.field_metrics",
    "mixture_specificity": "measures.mixture",
    "open_fields": "io.fields",
    "open_labels": "io.images",
    "open_results": "io.results",
    "open_stack": "io.images",
    "open_study": "io.study",
    "open_subjects": "io.images",
    "perturb": "warps.perturbation",
    "read_label_names": "io.label_tables",
    "read_landmarks": "io.landmarks",
    "regional_specificity": "measures.regions",
    "register": "registration.methods",
    "robust_specificity": "comparison.robust",
    "select_references": "registration.mdl.selection",
    "shuffle_difference": "measures.shuffle",
    "shuffle_distance": "measures.shuffle",
    "simulate_fields": "warps.regional",
    "specificity": "measures.specificity",
    "warp": "warps.pull",
}

__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'regeval' has no attribute {name!r}")
    return getattr(import_module(f"regeval.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
