"""The public functions that open images, labels and transforms as lazy stacks."""

from __future__ import annotations

import dask.array as da
import numpy as np
import xarray as xr

from regeval.api.inputs import to_group, to_stack, to_subject, to_subjects, with_spacing
from regeval.io.field_sets import FieldSet
from regeval.io.images import reference_header
from regeval.io.paths import Source
from regeval.stack.inputs import (
    DEFAULT_CONVENTION,
    Fields,
    ImageInput,
    Images,
    Spacing,
    array_of,
    is_array,
    is_source,
    is_tensor,
)
from regeval.stack.labels import as_labels, integer_labels
from regeval.stack.skipped import reports_skipped
from regeval.stack.stacks import (
    StackLike,
    as_handed_out,
    as_stack,
    grid_of,
    single_subjects,
    with_data,
)
from regeval.warps.fields import as_fields
from regeval.warps.pairing import pair_with_fields


def _lazy(stack: xr.DataArray) -> xr.DataArray:
    stack = as_handed_out(stack)
    if stack.chunks:
        return stack
    return with_data(stack, da.from_array(stack.data, (1, *stack.shape[1:]), name=False))


def _as_floats(images: StackLike) -> xr.DataArray:
    stack = _lazy(as_stack(images))
    return with_data(stack, stack.data.astype(np.result_type(stack.dtype, np.float32)))


def _rounded(block: np.ndarray) -> np.ndarray:
    return np.asarray(integer_labels(block, "the labels"), np.int32)


def _as_ids(labels: StackLike) -> xr.DataArray:
    """Fuzzy labels stay as they are."""
    stack = _lazy(as_labels(labels))
    if "label" in stack.dims or stack.dtype == np.int32:
        return stack
    return with_data(stack, stack.data.map_blocks(_rounded, meta=np.empty((0,), np.int32)))


@reports_skipped
def open_stack(
    source: Images, *, colour: bool = False, frames: bool = False, spacing: Spacing | None = None
) -> xr.DataArray:
    """Open a group of images on one grid as a lazy stack.

    Only headers are read here. Files of the same points in another axis order or direction
    are turned to lie as the first does.

    Parameters
    ----------
    source
        A glob pattern, a folder, one 4-D file or a table of files; an array or a PyTorch tensor,
        subject first; a nibabel, SimpleITK or ANTsPy image; or a list or mapping of single ones.
    colour
        Whether to take colour pictures, as their luminance.
    frames
        Whether each file is a time series, whose volumes or pages are then the subjects: a TIFF
        movie, or several 4-D files.
    spacing
        The voxel size of arrays in millimetres: one number, or one for each axis. Without it their
        voxels are cubes, and lengths are in voxels. Fields and bare landmarks stay in voxels.

    Returns
    -------
    xarray.DataArray
        Dask-backed, with dims (subject, x, y) or (subject, x, y, z).

    Examples
    --------
    >>> open_stack(np.zeros((3, 4, 5))).dims
    ('subject', 'x', 'y')
    """
    return _as_floats(with_spacing(to_stack(source, colour=colour, frames=frames), spacing))


@reports_skipped
def open_labels(
    source: Images, *, fuzzy: bool = False, colour: bool = False, spacing: Spacing | None = None
) -> xr.DataArray:
    """Open a group of label maps on one grid as a lazy stack.

    Parameters
    ----------
    source
        As for `open_stack`; or DICOM structure sets or segmentations, of which `FILE:NAME,NAME`
        chooses some. Where those overlap the smaller lies on top, unless they are `fuzzy`.
    fuzzy
        Whether the last axis of each file or array holds a membership in [0, 1] for each label.
        A tensor has them on its channel axis. The labels are numbered from 1, so leave out a
        background channel.
    colour
        Whether to take colour pictures, in which each colour is then a label, numbered 0xRRGGBB.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.DataArray
        Integer ids, or memberships with a last `label` dim.
    """
    if fuzzy and is_array(source) and not isinstance(source, xr.DataArray):
        memberships = np.moveaxis(array_of(source), 1, -1) if is_tensor(source) else source
        source = as_stack(memberships, "fuzzy labels", last_dim="label")
    labels = to_stack(source, "labels", "fuzzy" if fuzzy else "hard", colour=colour)
    return _as_ids(with_spacing(labels, spacing, "labels"))


@reports_skipped
def open_subjects(
    source: Images,
    *,
    labels: bool = False,
    colour: bool = False,
    frames: bool = False,
    spacing: Spacing | None = None,
) -> dict[str, xr.DataArray]:
    """Open images that need not share a grid, as `register` and `warp` take them.

    Parameters
    ----------
    source
        As for `open_stack`.
    labels
        Whether the files are hard label maps.
    colour, frames
        As for `open_stack` and `open_labels`.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    dict
        A lazy stack of one image for each subject's name.
    """
    what = "labels" if labels else "images"
    subjects = to_subjects(
        source, what, "hard" if labels else "image", colour=colour, frames=frames
    )
    subjects = with_spacing(subjects, spacing, what)
    if not isinstance(subjects, dict):
        subjects = single_subjects(as_stack(subjects, what))
    if is_source(source):
        return subjects
    return {name: _as_ids(one) if labels else _as_floats(one) for name, one in subjects.items()}


@reports_skipped
def open_fields(
    source: Fields,
    convention: str = DEFAULT_CONVENTION,
    *,
    affines: Source | None = "auto",
    images: Images | None = None,
    reference: ImageInput | None = None,
    invert: bool = False,
    spacing: Spacing | None = None,
) -> xr.DataArray:
    """Open one transform a subject, however many files it has, as a lazy stack of fields.

    Parameters
    ----------
    source
        A glob pattern, a folder or a table of files; an array or a PyTorch tensor, with the
        components last or after the subject axis; or a list or mapping of paths, arrays, SimpleITK
        transforms, or nibabel, SimpleITK or ANTsPy images of vectors.
    convention
        The tool that made them: "ants", "itk", "elastix", "greedy", "afni", "niftyreg", "spm",
        "mrtrix", "freesurfer", "synthmorph", "fsl" or "fsl-absolute"; or for networks "voxel",
        "voxel-zyx", "grid-sample" or "grid-sample-corners"; or "opencv" for a homography. If none
        is named, files and images are read as "ants", which `regeval register` writes, and arrays
        as displacements in voxels.
    affines
        Affine files that the fields leave out: ANTs' or Greedy's, FSL's premat, or AFNI's. "auto"
        takes those that ANTs or @SSwarper left beside the warps. Pass None if the images are
        affinely aligned already.
    images
        The subjects' own images. FSL's, AFNI's and voxel fields are relative to them. `warp` and
        `compare` see to that themselves; other functions need it here if they lie on other grids.
    reference
        The reference image, on whose grid the fields will lie. Affines alone, FNIRT's coefficients
        and inverted transforms need it.
    invert
        Whether the files run the other way, because each subject was the fixed image.
    spacing
        The voxel size of arrays, as for `open_stack`.

    Returns
    -------
    xarray.DataArray
        Pull displacements in reference voxels, with dims (subject, x, y[, z], axis).
    """
    if convention == "voxel" and is_array(source) and images is None and not invert:
        convention = DEFAULT_CONVENTION
    transforms = FieldSet.of(source, convention, affines=affines, invert=invert)
    if transforms.stack is not None:
        return as_handed_out(as_fields(with_spacing(transforms.stack, spacing, "fields")))
    group = None if images is None else to_group(images, spacing=spacing)
    if reference is None:
        fields = transforms.on_grid(None, group)
    elif is_source(reference) and is_source(source):
        fields = transforms.on_grid(reference_header(reference))  # type: ignore[arg-type]
    else:
        fields = transforms.on_grid(to_subject(reference, "reference", spacing))
    if group is None:
        fields = with_spacing(fields, spacing if reference is None else None, "fields")
        return as_handed_out(as_fields(fields))
    return pair_with_fields(group, fields, "images")[0]


def affine_of(stack: Images) -> np.ndarray:
    """The 4x4 affine from a stack's voxel indices to RAS millimetres.

    Parameters
    ----------
    stack
        Images, labels or fields. Crops, strides, flips and slices made with `sel` and `isel` are
        followed. An array has the identity.

    Examples
    --------
    >>> import nibabel as nib
    >>> stack = open_stack(nib.Nifti1Image(np.zeros((8, 8)), np.diag([2.0, 2, 2, 1])))
    >>> affine_of(stack.isel(x=slice(1, None, 3)))[0].tolist()
    [6.0, 0.0, 0.0, 2.0]
    """
    images = to_stack(stack)
    return grid_of(images).affine if isinstance(images, xr.DataArray) else np.eye(4)
