"""Calls of the public functions, whose results are pinned in `values/`, one file a call.

The values began as those of release 49de983. Unlike `tests/stored`, they may be corrected, in a
commit that says why. This writes anew those that have changed, and leaves the other lines alone:

    PYTHONPATH=tests python -m release.pinned [NAME ...]
"""

import json
import os
import re
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import xarray as xr
from release.simulated import cases, field, nifti, other_contrast, pulled, radius

import regeval

VALUES = Path(__file__).parent / "values"
RELATIVE = 1e-4
# A value near zero has the rounding errors of its neighbours, so it is allowed a share of theirs.
OF_THE_LARGEST = 1e-5
ABSOLUTE = 1e-6
MOST_IN_FULL = 36
CALLS = {}
# Registration iterates, which magnifies another processor's rounding, so its fields' moments may
# differ by so many voxels. The description length's search even takes other steps. To hold these
# to RELATIVE too, on a processor like the one that pinned them (AVX2), set REGEVAL_TEST_EXACT=1.
LOOSER = {"register_mdl": 0.15, "register_groupwise": 0.02, "register_": 0.003}
# So does the climb of mutual information, in the calls that have these in their names. It moves the
# estimated errors by up to so many mm. What hangs on single voxels is not pinned there.
CLIMBING = ("two_contrasts", "warped", "3d_anisotropic")
OF_SINGLE_VOXELS = re.compile("worst|error.*not finite")
OF_A_CLIMB = 0.03


def pin(call):
    CALLS[call.__name__] = call
    return call


# Results as plain numbers


def moments(values):
    """Of a large array. The weighted means tell where its values lie, and not only their sizes."""
    is_finite = np.isfinite(values)
    finite = values[is_finite].astype(float)
    if not finite.size:
        return {}
    weights = np.random.default_rng(0).exponential(size=(3, *values.shape)) ** 2
    return {
        "mean and deviation": [finite.mean(), finite.std()],
        "weighted means": [np.average(finite, weights=one[is_finite]) for one in weights],
    }


def rounded(values):
    if isinstance(values, list):
        return list(map(rounded, values))
    return float(f"{values:.7g}") if isinstance(values, float) else values


def entries(name, found):
    """Every number and decision in a result, by name. Sentences are left out."""
    if isinstance(found, xr.Dataset):
        variables = {key: one for key, one in found.items() if one.dtype.kind in "biuf"}
        attrs = {key: one for key, one in found.attrs.items() if isinstance(one, float)}
        decisions = {"outcome", "standing", "winner", "ranked_by", "decided_by"}
        said = {key: one for key, one in (dict(found) | found.attrs).items() if key in decisions}
        found = variables | attrs | said
    if isinstance(found, dict):
        parts = [entries(f"{name} {key}".strip(), one) for key, one in found.items()]
        return {key: one for part in parts for key, one in part.items()}
    values = np.asarray(found)
    if values.size <= MOST_IN_FULL or values.dtype.kind not in "biuf":
        return {name: rounded(values.tolist())}
    counts = {"shape": list(values.shape), "not finite": int((~np.isfinite(values)).sum())}
    return {f"{name}: {key}": rounded(one) for key, one in (counts | moments(values)).items()}


def climbs(name):
    return any(part in name for part in CLIMBING)


def is_unsteady(name, key):
    return climbs(name) and OF_SINGLE_VOXELS.search(key)


def measured(name):
    with warnings.catch_warnings(action="ignore", category=regeval.InputWarning):
        found = entries("", CALLS[name]())
    return {key: one for key, one in found.items() if not is_unsteady(name, key)}


def pinned(name):
    return json.loads((VALUES / f"{name}.json").read_text(encoding="utf-8"))


def allowance(name, key):
    if os.environ.get("REGEVAL_TEST_EXACT"):
        return ABSOLUTE
    if climbs(name) and re.search(r"(?<!landmark_)error|judged", key):
        return OF_A_CLIMB
    return next((voxels for start, voxels in LOOSER.items() if name.startswith(start)), ABSOLUTE)


def changed(name, before, now):
    """The pinned entries that are gone or differ. New ones are no change."""

    def is_same(key):
        old, new = np.array(before[key]), np.array(now[key])
        if old.shape != new.shape or old.dtype.kind != "f":
            return np.array_equal(old, new)
        sizes = [old, before.get(key.replace("weighted means", "mean and deviation"), [])]
        largest = max(np.abs(one)[np.isfinite(one)].max(initial=0) for one in sizes)
        near_zero = allowance(name, key) + largest * OF_THE_LARGEST
        return np.allclose(new, old, RELATIVE, near_zero, equal_nan=True)

    return [key for key in before if key not in now or not is_same(key)]


def write(name):
    file = VALUES / f"{name}.json"
    before, now = pinned(name) if file.exists() else {}, measured(name)
    stale = changed(name, before, now)
    now |= {key: one for key, one in before.items() if key not in stale}
    lines = [f" {json.dumps(key)}: {json.dumps(now[key])}" for key in sorted(now)]
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8", newline="\n")
    return stale


# Pairs

SLICE = (64, 56)
VOLUME = (32, 30, 22)
THICK = (1.0, 1.25, 2.5)


@cache
def slices(contrast=np.asarray):
    return cases(SLICE, 3, contrast=contrast)


@cache
def volumes(contrast=np.asarray):
    return cases(VOLUME, 2, contrast=contrast)


def methods(pairs):
    return {"near": pairs.astray(0.3, 200), "far": pairs.astray(1.2, 300)}


def placed(arrays, spacing):
    return [nifti(array, spacing) for array in arrays]


def labels_of(pairs, spacing=None):
    sides = {"fixed_labels": pairs.fixed_labels, "moving_labels": pairs.moving_labels}
    return {side: placed(one, spacing) if spacing else one for side, one in sides.items()}


def with_holes(images, box):
    images = images.copy()
    images[:, *box] = np.nan
    return images


def lopsided_mask(shape):
    return np.uint8((radius(shape) < 0.7) & (np.indices(shape)[1] > 0.35 * shape[1]))


compare_pairs = partial(regeval.compare_pairs, pictures=False)


@pin
def pairs_2d():
    pairs = slices()
    landmarks = {
        side: {str(case): points for case, points in enumerate(getattr(pairs, side))}
        for side in ("fixed_landmarks", "moving_landmarks")
    }
    truth = labels_of(pairs) | landmarks | {"regions": pairs.fixed_labels}
    return compare_pairs(pairs.fixed, pairs.moving, methods(pairs), tolerance=1.0, **truth)


@pin
def pairs_2d_two_contrasts_anisotropic():
    pairs = slices(other_contrast)
    fixed, moving = (placed(images, (0.8, 1.4)) for images in (pairs.fixed, pairs.moving))
    return compare_pairs(fixed, moving, methods(pairs))


@pin
def pairs_2d_masked():
    pairs = slices()
    return compare_pairs(pairs.fixed, pairs.moving, methods(pairs), lopsided_mask(SLICE), scale=3)


@pin
def pairs_2d_nan():
    pairs = slices()
    fixed = with_holes(pairs.fixed, np.s_[14:21, 18:27])
    moving = with_holes(pairs.moving, np.s_[40:47, 30:38])
    fields = methods(pairs)
    fields["far"] = with_holes(fields["far"], np.s_[30:34, 10:15])
    return compare_pairs(fixed, moving, fields)


@pin
def pairs_2d_partly_covered():
    pairs = slices()
    return compare_pairs(pairs.fixed, pairs.moving[:, :44], methods(pairs))


@pin
def pairs_2d_failed():
    pairs = slices()
    fields = methods(pairs)
    fields["near"][1] += [4.3, -2.6]
    fields["folded"] = pairs.astray(4, 400)
    return compare_pairs(pairs.fixed, pairs.moving, fields, tolerance=2.0)


@pin
def pairs_2d_one_fixed_image():
    subjects = group()
    return compare_pairs(subjects.fixed[0], subjects.moving, methods(subjects))


@pin
def pairs_2d_undiagnosed():
    pairs = slices()
    return compare_pairs(pairs.fixed, pairs.moving, methods(pairs), diagnose=False)


@pin
def pairs_2d_warped_only():
    pairs = slices()
    warped = {name: pairs.warped(fields) for name, fields in methods(pairs).items()}
    labels = {name: pairs.warped_labels(fields) for name, fields in methods(pairs).items()}
    truth = {"fixed_labels": pairs.fixed_labels, "moving_labels": labels}
    return compare_pairs(pairs.fixed, warped=warped, **truth)


@pin
def pairs_2d_fields_against_warped():
    pairs = slices(other_contrast)
    near, far = methods(pairs).values()
    warped = {"far": pairs.warped(far)}
    return compare_pairs(pairs.fixed, pairs.moving, {"near": near}, warped=warped)


@pin
def pairs_3d_anisotropic():
    pairs = volumes()
    fixed, moving = placed(pairs.fixed, THICK), placed(pairs.moving, THICK)
    return compare_pairs(fixed, moving, methods(pairs), tolerance=2.0, **labels_of(pairs, THICK))


@pin
def pairs_3d_two_contrasts_masked_partly_covered():
    pairs = volumes(other_contrast)
    fixed = with_holes(pairs.fixed, np.s_[10:13, 14:18, 9:12])
    return compare_pairs(fixed, pairs.moving[:, :24], methods(pairs), lopsided_mask(VOLUME))


@pin
def pairs_3d_warped_only():
    pairs = volumes(other_contrast)
    warped = {name: placed(pairs.warped(one), THICK) for name, one in methods(pairs).items()}
    return compare_pairs(placed(pairs.fixed, THICK), warped=warped)


def errors(pairs, spacing):
    fixed, moving, far = pairs.fixed[0], pairs.moving[0], methods(pairs)["far"][0]
    hole = (slice(12, 17),) * fixed.ndim

    def estimate(fixed, moving, transform, **options):
        return regeval.estimate_error(*placed([fixed, moving], spacing), transform, **options)

    return {
        "field": estimate(fixed, moving, far),
        "as they lie": estimate(fixed, moving, None),
        "masked": estimate(fixed, moving, far, mask=lopsided_mask(fixed.shape)),
        "nan": estimate(with_holes(fixed[None], hole)[0], moving, far),
        "partly covered": estimate(fixed, moving[: int(0.7 * len(moving))], far),
    }


CALLS |= {
    "error_2d": lambda: errors(slices(), (1, 1)),
    "error_2d_two_contrasts_anisotropic": lambda: errors(slices(other_contrast), (0.8, 1.4)),
    "error_3d_anisotropic": lambda: errors(volumes(), THICK),
    "error_3d_two_contrasts": lambda: errors(volumes(other_contrast), (1, 1, 1)),
}


# Groups

SMALL = (40, 36)
FEW = {"n_samples": 2000}


@cache
def group(shape=SMALL, n=6):
    return cases(shape, n, one_anatomy=True)


def group_3d():
    return group((20, 18, 14), 4)


@pin
def specificity_and_generalisation():
    images = group().moving
    options = {
        "default": {},
        "l2 squared": {"norm": "l2", "power": 2},
        "masked": {"mask": lopsided_mask(SMALL)},
        "raw": {"normalise": False, "seed": 3},
        "two neighbours, three modes": {"k": 2, "n_modes": 3},
    }
    found = {}
    for measure in (regeval.specificity, regeval.generalisation):
        own = {name: measure(images, **FEW, **one) for name, one in options.items()}
        own["nan"] = measure(with_holes(images, np.s_[10:14, 10:20]), **FEW)
        own["3d"] = measure(group_3d().moving)
        own["forty images"] = measure(group((20, 18), 40).moving, **FEW)
        found[measure.__name__] = own
    return found


@pin
def other_specificities():
    subjects = group()
    mixed = np.concatenate([subjects.moving, other_contrast(subjects.warped(subjects.true / 2))])
    near = methods(subjects)["near"]
    return {
        "mixture": regeval.mixture_specificity(mixed, **FEW),
        "robust": regeval.robust_specificity(subjects.moving, near, **FEW),
        "regional": regeval.regional_specificity(subjects.moving, subjects.fixed_labels[0], **FEW),
    }


@pin
def misfit():
    subjects, solid, pairs = group(), group_3d(), slices(other_contrast)
    near = methods(subjects)["near"]
    return {
        "group": regeval.misfit(subjects.moving, near),
        "masked": regeval.misfit(subjects.moving, near, lopsided_mask(SMALL), scale=2),
        "3d": regeval.misfit(placed(solid.moving, THICK), methods(solid)["near"]),
        "pairs": regeval.misfit(pairs.moving, methods(pairs)["near"], fixed=pairs.fixed),
    }


@pin
def compare():
    subjects = group()
    atlas = {"template": subjects.fixed[0], "regions": subjects.fixed_labels[0]}
    fields = methods(subjects)
    return regeval.compare(subjects.moving, subjects.moving_labels, fields=fields, **atlas, **FEW)


@pin
def models():
    subjects = group()
    appearance = regeval.AppearanceModel(subjects.moving, methods(subjects)["near"])
    found = {
        "appearance_scores": regeval.appearance_scores(appearance, n_samples=30),
        "projected": regeval.appearance_scores(
            appearance, [2.1], 30, power=2, n_modes=3, projected=True
        ),
        "appearance images": appearance.images,
        "appearance projections": appearance.project(2),
    }
    for name, model in {
        "texture": regeval.TextureModel(subjects.moving),
        "appearance": appearance,
    }.items():
        found[name] = {
            "variances": model.variances,
            "parameters": model.parameters,
            "samples": model.sample(2, np.random.default_rng(0)),
        }
    return found


@pin
def shuffle():
    found = {}
    for name, images in {"2d": group().moving, "3d": group_3d().moving}.items():
        a, b = images[:2]
        found[name] = {
            "by radius": [regeval.shuffle_distance(a, b, one) for one in (1, 1.5, 2.1, 3.7)],
            "symmetric": regeval.shuffle_distance(a, b, symmetric=True),
            "table": regeval.shuffle_distance(images[:2], images[1:4], ndim=a.ndim),
            "difference": regeval.shuffle_difference(a, b),
        }
    return found


@pin
def generalised_overlap():
    subjects = group()
    hard = subjects.moving_labels
    weightings = (
        *("volume", "inverse_volume", "inverse_volume_squared"),
        *("complexity", "inverse_volume_complexity"),
    )
    overlap = regeval.generalised_overlap
    return {
        "hard": {one: overlap(hard, one, subjects.moving) for one in weightings},
        "through fields": {
            one: overlap(hard, one, subjects.moving, fields=methods(subjects)["near"])
            for one in weightings
        },
        "masked": overlap(hard, mask=lopsided_mask(SMALL)),
        "3d": overlap(group_3d().moving_labels),
    }


@pin
def metrics():
    found = {}
    for name, subjects, spacing in [("2d", group(), (1, 1)), ("3d", group_3d(), THICK)]:
        labels, images = (
            placed(one[:2], spacing) for one in (subjects.moving_labels, subjects.moving)
        )
        atlas, template = placed([subjects.fixed_labels[0], subjects.fixed[0]], spacing)
        fields, true = subjects.astray(1.5, 400)[:2], subjects.true[:2]
        points = {str(case): subjects.moving_landmarks[case] for case in range(2)}
        found[name] = {
            "labels": regeval.label_metrics(
                labels, atlas, images=images, reference_image=template, tolerance=1.1
            ),
            "fields": regeval.field_metrics(fields, inverse=-true, truth=true),
            "by label": regeval.field_metrics(fields, subjects.fixed_labels[:2], truth=true),
            "jacobian": regeval.jacobian_determinant(fields),
            "landmarks": regeval.landmark_error(fields, subjects.fixed_landmarks[0], points),
        }
    return found


@pin
def warps():
    found = {}
    for name, subjects in {"2d": group(), "3d": group_3d()}.items():
        images, labels, true = subjects.moving, subjects.moving_labels, subjects.true
        near = methods(subjects)["near"]
        found[name] = {
            "perturb": regeval.perturb(images[:2], 0.75, labels[:2], seed=1),
            "invert": regeval.invert(true / 2),
            "compose": regeval.compose(true, near),
            "warp": regeval.warp(images, near),
            "warp labels": regeval.warp(labels, near),
            "simulate_fields": regeval.simulate_fields(labels[:2]),
        }
    return found


@pin
def description_length():
    images = np.uint8(np.clip(group().moving, 0, 255))
    masks = np.array([np.roll(lopsided_mask(SMALL), shift, 0) for shift in range(len(images))])
    return {
        "mean": regeval.description_length(images),
        "median": regeval.description_length(images, "median"),
        "subject": regeval.description_length(images, "1"),
        "masked": regeval.description_length(images, masks=masks),
    }


def registered(method, subjects):
    images = subjects().moving[:3]
    if method == "affine":  # the images share a pose, which would leave nothing to find
        images = np.array([np.roll(image, 2 * case, 0) for case, image in enumerate(images)])
        return {"fields": regeval.register(images, method, reference="0")}
    # The affine search ends where rounding has it end, and a later stage would magnify that.
    images = np.array([images[0], images[1], pulled(images[2], field(images[2].shape, 2.5, 7))])
    return {"fields": regeval.register(images, method, reference="0", align="none")}


METHODS = (
    *("affine", "fluid", "plain-fluid", "pairwise", "block-matching", "groupwise"),
    *("mdl", "mdl-constrained", "mdl-pairwise"),
)
CALLS |= {f"register_{method}": partial(registered, method, group) for method in METHODS}
CALLS |= {f"register_{method}_3d": partial(registered, method, group_3d) for method in METHODS[:2]}


@pin
def fit_mdl():
    images = np.uint8(np.clip(group().moving[:3], 0, 255))
    shifted = np.array([np.roll(image, 2 * case, 0) for case, image in enumerate(images)])
    fits = {
        "spline": regeval.fit_mdl(images, n_passes=1),
        "translation": regeval.fit_mdl(shifted, "translation", "median"),
    }
    return {name: fit[["value", "length", "reference", "fields"]] for name, fit in fits.items()}


if __name__ == "__main__":
    for name in sys.argv[1:] or CALLS:
        print(name, *write(name), sep="\n  ")
