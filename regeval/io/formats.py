"""One reader for each family of image formats. A header is read first, the voxels on demand."""

import gzip
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from regeval.core.grid import PICTURE_AFFINE
from regeval.errors import InputError, warn
from regeval.io.dicom import is_dicom, series_slices, slice_reader
from regeval.io.paths import extension_of, sibling
from regeval.io.placing import RAS_TO_LPS, Places, itk_affine, picture_places, volume_places
from regeval.io.text import reading

MAX_VOXELS = 1_000_000_000
FSL_COEFFICIENTS = (2007, 2008, 2009, 2016, 2017)  # intent codes
GZIP_MARK = b"\x1f\x8b"
DEEP_PNG_MODES = ("RGB;16B", "RGBA;16B", "LA;16B")  # several channels of 16 bits
LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)  # as ITK turns colour to grey
# The arrays that are taken from an .npz file of several, by what is wanted of it.
ARRAY_NAMES = {
    "image": ("vol", "vol_data", "volume", "image", "img"),
    "labels": ("seg", "label", "labels", "mask"),
    "field": ("flow", "warp", "field", "disp", "grid"),
}


class Asked(NamedTuple):
    """Of a file: an "image", "labels" or a "field"; and whether `colour` may be turned to grey."""

    kind: str = "image"
    colour: bool = False


AN_IMAGE = Asked()
A_FIELD = Asked("field")


class Intent(NamedTuple):
    """What a NIfTI header says that the values are."""

    code: int = 0
    name: str = ""
    p1: float = 0
    description: str = ""
    is_regevals: bool = False  # written as `register` writes, in nibabel's world and not ITK's


@dataclass(frozen=True, eq=False)
class Header:
    """What a file says of itself. `shape` is that of the array that `read_voxels` returns."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    affine: np.ndarray
    placed: bool = True
    intent: Intent | None = None  # of NIfTI files
    places: Places = field(default_factory=dict)


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    described = "x".join(map(str, shape))
    if min(shape, default=0) < 1:
        raise InputError(f"{path}: the header gives an empty or negative shape, {described}")
    setting = os.environ.get("REGEVAL_MAX_VOXELS", MAX_VOXELS)
    try:
        limit = int(float(setting))
    except ValueError:
        raise InputError(f"REGEVAL_MAX_VOXELS must be a number, not {setting!r}") from None
    if math.prod(shape) > limit:
        raise InputError(
            f"{path}: the header claims {described} voxels, more than the limit of {limit:,}. "
            "If that is right, raise REGEVAL_MAX_VOXELS"
        )


def _grey(path: Path, channels: np.ndarray, wanted: Asked) -> np.ndarray:
    """The grey values of pixels whose last axis is grey or RGB, with or without alpha."""
    if channels.shape[-1] < 3:
        return channels[..., 0]
    colour = channels[..., :3]
    spread = colour.max(axis=-1).astype(float) - colour.min(axis=-1)
    # JPEG's colour transform leaves a grey level or two of rounding between channels.
    tolerance = 2 if extension_of(path) in (".jpg", ".jpeg") else 0
    if spread.max() <= tolerance:
        return colour[..., 1]
    if not wanted.colour:
        raise InputError(
            f"{path}: this is a colour image. Save it with one grey channel, or ask for colour "
            "(--colour, or colour=True)"
        )
    if wanted.kind == "labels":
        return colour.astype(np.int64) @ [2**16, 2**8, 1]
    return colour @ LUMINANCE


def _through_palette(path: Path, indices: np.ndarray, palette: np.ndarray, wanted: Asked) -> Any:
    """Grey values; but in a label map with a coloured palette, the indices are the labels."""
    if wanted.kind == "labels" and (palette != palette[:, :1]).any():
        return indices
    return _grey(path, palette[indices], wanted)


def _nibabel_class(path: Path, extension: str, stream: IO[bytes]) -> Any:
    import nibabel as nib

    if extension not in (".nii", ".hdr"):
        return nib.MGHImage
    start = stream.read(540)
    if nib.Nifti2Header.may_contain_header(start):
        return nib.Nifti2Image if extension == ".nii" else nib.Nifti2Pair
    if nib.Nifti1Header.may_contain_header(start):
        return nib.Nifti1Image if extension == ".nii" else nib.Nifti1Pair
    if extension == ".hdr":
        return nib.Spm2AnalyzeImage
    raise InputError(f"{path}: the file is truncated, or not NIfTI: it has no header")


@contextmanager
def nibabel_image(path: Path) -> Iterator[Any]:
    """Open by content, since nibabel's own loader goes by lower-case names."""
    import nibabel as nib

    with ExitStack() as files:

        def holder(file: Path) -> Any:
            stream: Any = files.enter_context(file.open("rb"))
            if stream.peek(2)[:2] == GZIP_MARK:
                stream = files.enter_context(gzip.GzipFile(fileobj=stream))
            return nib.FileHolder(fileobj=stream)

        extension = (extension_of(path) or "").removesuffix(".gz")
        if extension == ".img":
            raise InputError(f"{path}: its header file (.hdr) is missing")
        holders = {"image": holder(path)}
        kind = _nibabel_class(path, extension, holders["image"].fileobj)
        if extension == ".hdr":
            voxels = sibling(path, ".img")
            matrix = sibling(path, ".mat")
            if voxels is None:
                raise InputError(f"{path}: its data file (.img) is missing")
            holders = {"header": holders["image"], "image": holder(voxels)}
            holders["mat"] = holder(matrix) if matrix else nib.FileHolder(f"{path}.no-mat")
        yield kind.from_file_map(holders, mmap=False)


def _has_two_places(image: Any) -> bool:
    header = image.header
    keeps_other_things_there = header["intent_code"] in FSL_COEFFICIENTS
    if keeps_other_things_there or not (header["qform_code"] > 0 and header["sform_code"] > 0):
        return False
    corner = np.diag([*(*image.shape, 1, 1)[:3], 1])
    apart = np.abs((header.get_qform() - header.get_sform()) @ corner).max()
    return bool(apart > 0.25 * min(header["pixdim"][1:3]))


def _nifti_affine(image: Any) -> np.ndarray:
    header = image.header
    unit_code = int(header["xyzt_units"]) % 8
    millimetres = {1: 1e3, 3: 1e-3}.get(unit_code, 1.0)  # metres and microns
    return np.diag([millimetres] * 3 + [1.0]) @ image.affine


def _intent(header: Any) -> Intent:
    def text(key: str) -> str:
        return header[key].item().split(b"\0")[0].decode("latin-1")

    # The C library that ITK writes with always sets the unused field `regular`.
    is_by_nibabel = "regular" in header and not text("regular")
    is_regevals = is_by_nibabel and header["sform_code"] == 1 and header["xyzt_units"] == 2
    code = int(header["intent_code"])
    p1 = float(header["intent_p1"])
    return Intent(code, text("intent_name"), p1, text("descrip"), bool(is_regevals))


def _check_not_truncated(path: Path, image: Any, shape: tuple[int, ...]) -> None:
    stream = image.file_map["image"].fileobj
    needed = image.dataobj.offset + math.prod(shape) * image.get_data_dtype().itemsize
    size = os.fstat(stream.fileno()).st_size
    # Deflate cannot pack more than 1032 bytes into one.
    packing = 1032 if isinstance(stream, gzip.GzipFile) else 1
    if needed > size * packing:
        raise InputError(
            f"{path}: the file is truncated: its header claims {needed:,} bytes of data, "
            f"which its {size:,} bytes cannot hold"
        )


def _nibabel_header(path: Path, wanted: Asked) -> Header:
    with nibabel_image(path) as image:
        shape = tuple(int(size) for size in image.shape)
        _check_size(path, shape[:3])
        _check_not_truncated(path, image, shape)
        dtype = image.get_data_dtype()
        if dtype.names:
            dtype = np.dtype(np.uint8)
        elif image.dataobj.inter != 0:
            dtype = np.dtype(np.float64)  # a large offset would swallow float32's digits
        header = image.header
        if "pixdim" not in header:
            return Header(path, shape, dtype, image.affine)
        if "sform_code" not in header:
            places = volume_places(path, header, image.affine, is_in_doubt=True)
            return Header(path, shape, dtype, image.affine, places=places)
        has_two_places = _has_two_places(image)
        if has_two_places:
            warn(
                f"{path}: its qform contradicts its sform; the sform is used, except under the "
                "fields of a tool that takes the qform"
            )
        affine = _nifti_affine(image)
        has_no_place = not (header["qform_code"] or header["sform_code"])
        places = volume_places(path, header, affine, has_two_places or has_no_place)
        return Header(path, shape, dtype, affine, intent=_intent(header), places=places)


def _inflated(path: Path, image: Any) -> np.ndarray | None:
    """The voxels by libdeflate, which is twice as fast as zlib, if the file is plain gzip."""
    import imagecodecs
    from nibabel.volumeutils import apply_read_scaling

    stream = image.file_map["image"].fileobj
    if extension_of(path) != ".nii.gz" or not isinstance(stream, gzip.GzipFile):
        return None
    file: Any = stream.fileobj
    proxy = image.dataobj
    size = proxy.offset + math.prod(proxy.shape) * proxy.dtype.itemsize
    position = file.tell()
    file.seek(0)
    packed: Any = np.fromfile(file, np.uint8)
    file.seek(position)
    stated_size = int.from_bytes(packed[-4:].tobytes(), "little")
    if stated_size != size:
        return None
    content: Any = np.empty(size, np.uint8)
    if len(imagecodecs.gzip_decode(packed, out=content)) != size:
        return None
    stored = content[proxy.offset :].view(proxy.dtype).reshape(proxy.shape, order="F")
    return apply_read_scaling(stored, np.float64(proxy.slope), np.float64(proxy.inter))


def _nibabel_voxels(path: Path, wanted: Asked, volumes: slice | None) -> np.ndarray:
    with nibabel_image(path) as image:
        voxels = _inflated(path, image) if volumes is None else None
        if voxels is None:
            proxy = image.dataobj
            voxels = np.asarray(proxy) if volumes is None else proxy[:, :, :, volumes]
            if volumes is None or volumes.stop >= image.shape[3]:
                image.file_map["image"].fileobj.read(2**20)  # gzip checks its CRC only at the end
    if voxels.dtype.names:
        channels = [voxels[name] for name in voxels.dtype.names]
        return _grey(path, np.stack(channels, axis=-1), wanted)
    return voxels


def _itk_reader(path: Path) -> Any:
    import SimpleITK as sitk

    if is_dicom(path):
        return slice_reader(path)
    reader = sitk.ImageFileReader()
    is_meta_image = extension_of(path) in (".mha", ".mhd")
    reader.SetImageIO("MetaImageIO" if is_meta_image else "NrrdImageIO")
    reader.SetFileName(str(path))
    return reader


def _itk_header(path: Path, wanted: Asked) -> Header:
    import SimpleITK as sitk

    reader = _itk_reader(path)
    reader.ReadImageInformation()
    shape = tuple(reader.GetSize())
    ndim = reader.GetDimension()
    _check_size(path, shape)
    dtype = sitk.GetArrayViewFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    channels = reader.GetNumberOfComponents()
    is_picture = (ndim == 2 and dtype == np.uint8) or is_dicom(path)
    if channels > 1 and not is_picture:
        grid_shape = (*shape, 1)[:3]
        shape = (*grid_shape, channels)
    return Header(path, shape, dtype, itk_affine(reader))


def _itk_voxels(path: Path, wanted: Asked, volumes: slice | None) -> np.ndarray:
    import SimpleITK as sitk

    image = _itk_reader(path).Execute()
    voxels = sitk.GetArrayFromImage(image)
    ndim = image.GetDimension()
    voxels = voxels.transpose(*reversed(range(ndim)), *range(ndim, voxels.ndim))
    if ndim == 2 and voxels.ndim == 3:
        voxels = _grey(path, voxels, wanted) if voxels.dtype == np.uint8 else voxels[:, :, None]
    elif voxels.ndim > ndim and is_dicom(path):
        voxels = _grey(path, voxels, wanted)
    return voxels if volumes is None else voxels[:, :, :, volumes]


def _series_header(folder: Path, wanted: Asked) -> Header:
    readers, step = series_slices(folder)
    shape = (*readers[0].GetSize()[:2], len(readers))
    _check_size(folder, shape)
    affine = itk_affine(readers[0])
    affine[:3, 2] = RAS_TO_LPS[:3, :3] @ step
    return Header(folder, shape, np.dtype(np.float32), affine)


def _series_voxels(folder: Path, wanted: Asked, volumes: slice | None) -> np.ndarray:
    """Slice by slice, since each may be scaled in its own way."""
    readers, _ = series_slices(folder)
    slices = [_itk_voxels(Path(reader.GetFileName()), wanted, None).T for reader in readers]
    return np.concatenate(slices).T


def _picture_header(path: Path, wanted: Asked) -> Header:
    from PIL import JpegImagePlugin, PngImagePlugin

    # The plugins skip Image.open's own size limit, so that ours is the only one.
    with path.open("rb") as stream:
        is_png = stream.read(4) == b"\x89PNG"
        stream.seek(0)
        plugin = PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile
        picture = plugin(stream)
        shape = (picture.height, picture.width)
    _check_size(path, shape)
    return Header(
        path, shape, np.dtype(np.uint16), PICTURE_AFFINE, False, places=picture_places(path)
    )


def _picture_voxels(path: Path, wanted: Asked, volumes: slice | None) -> np.ndarray:
    from PIL import Image

    with Image.open(path) as picture:
        if picture.mode == "P":
            palette = np.reshape(picture.getpalette() or [], (-1, 3))
            return _through_palette(path, np.asarray(picture), palette, wanted)
        if picture.format == "PNG" and str(picture.tile[0].args) in DEEP_PNG_MODES:
            import imagecodecs  # Pillow would keep only the high byte

            return _grey(path, imagecodecs.png_decode(path.read_bytes()), wanted)
        pixels = np.asarray(picture.convert("RGB") if picture.mode == "CMYK" else picture)
    return _grey(path, pixels, wanted) if pixels.ndim == 3 else pixels


def _tiff_layout(path: Path, tiff: Any) -> tuple[list[Any], str, tuple[int, ...]]:
    """The series that make up the image, their axes, and the shape (rows, columns[, pages])."""
    first = tiff.series[0]
    # Pages that were appended one by one each count as a series; thumbnails have another shape.
    series = [item for item in tiff.series if item.shape == first.shape]
    sizes = dict(zip(first.axes, first.shape, strict=True))
    has_channels = sizes.get("C", 1) > 1 and "S" not in sizes
    if has_channels and math.prod(first.shape[:-2]) > sizes["C"]:
        raise InputError(f"{path}: holds {sizes['C']} channels of a volume; save one channel")
    pixels = sizes["Y"] * sizes["X"] * sizes.get("S", 1)
    n_pages = len(series) * first.size // pixels
    return series, first.axes, (sizes["Y"], sizes["X"], n_pages)


def _tiff_header(path: Path, wanted: Asked) -> Header:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, _, shape = _tiff_layout(path, tiff)
        _check_size(path, shape)
        return Header(
            path, shape, series[0].dtype, PICTURE_AFFINE, False, places=picture_places(path)
        )


def _tiff_voxels(path: Path, wanted: Asked, volumes: slice | None) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, axes, (rows, columns, _) = _tiff_layout(path, tiff)
        pixels = np.stack([item.asarray() for item in series])
        page = series[0].keyframe
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            palette = page.colormap.T
            spare_bits = 8 if palette.max() > 255 else 0
            pixels = _through_palette(path, pixels, palette.astype(int) >> spare_bits, wanted)
        elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and wanted.kind != "labels":
            pixels = -pixels if pixels.dtype.kind == "f" else ~pixels
    if "S" in axes:
        pixels = _grey(path, np.moveaxis(pixels, 1 + axes.index("S"), -1), wanted)
    return np.moveaxis(pixels.reshape(-1, rows, columns), 0, -1)


@contextmanager
def _array_stream(path: Path, wanted: Asked) -> Iterator[tuple[IO[bytes], int]]:
    """An .npy file, or the wanted array in an .npz file, and its size in bytes."""
    if path.suffix.lower() == ".npy":
        with path.open("rb") as stream:
            yield stream, path.stat().st_size
        return
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        names = ARRAY_NAMES[wanted.kind]
        if len(members) != 1:
            members = [one for one in members if Path(one.filename).stem.lower() in names]
        if len(members) != 1:
            raise InputError(
                f"{path}: holds {len(archive.infolist())} arrays. Save the {wanted.kind} alone, "
                f"or under the name {names[0]!r}"
            )
        with archive.open(members[0]) as stream:
            yield stream, members[0].file_size


def _npy_header(path: Path, wanted: Asked) -> Header:
    with _array_stream(path, wanted) as (stream, size):
        formats = np.lib.format
        if formats.read_magic(stream) == (1, 0):
            shape, _, dtype = formats.read_array_header_1_0(stream)
        else:
            shape, _, dtype = formats.read_array_header_2_0(stream)
    _check_size(path, shape[-3:])
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{path}: the file is truncated: it is too small for shape {shape}")
    return Header(path, shape, dtype, np.eye(4), placed=False)


def _npy_voxels(path: Path, wanted: Asked, volumes: slice | None) -> np.ndarray:
    if volumes is not None and path.suffix.lower() == ".npy":
        return np.array(np.load(path, mmap_mode="r")[volumes])
    with _array_stream(path, wanted) as (stream, _):
        voxels = np.lib.format.read_array(stream)
    return voxels if volumes is None else voxels[volumes]


def _readers(path: Path) -> tuple[Callable[..., Header], Callable[..., np.ndarray]]:
    if path.is_dir():
        return _series_header, _series_voxels
    if extension_of(path) is None and is_dicom(path):
        return _itk_header, _itk_voxels
    match path.suffix.lower():
        case ".nrrd" | ".nhdr" | ".mha" | ".mhd":
            return _itk_header, _itk_voxels
        case ".png" | ".jpg" | ".jpeg":
            return _picture_header, _picture_voxels
        case ".tif" | ".tiff":
            return _tiff_header, _tiff_voxels
        case ".npy" | ".npz":
            return _npy_header, _npy_voxels
        case _:
            return _nibabel_header, _nibabel_voxels


def read_header(path: Path, wanted: Asked = AN_IMAGE) -> Header:
    with reading(path):
        if path.stat().st_size == 0 and not path.is_dir():
            raise InputError(f"{path}: the file is empty, or truncated to nothing")
        header_reader, _ = _readers(path)
        header = header_reader(path, wanted)
    if header.dtype.kind not in "biuf":
        raise InputError(f"{path}: holds {header.dtype} values; real numbers are needed")
    return header


def read_voxels(
    path: Path, *, wanted: Asked = AN_IMAGE, volumes: slice | None = None
) -> np.ndarray:
    """The whole array, or some `volumes` of a file that holds a group."""
    with reading(path):
        _, voxel_reader = _readers(path)
        return voxel_reader(path, wanted, volumes)
