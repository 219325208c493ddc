"""NIfTI, Analyze and MGH files, by nibabel."""

import gzip
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from regeval.engine.memory import is_large, read_into
from regeval.errors import InputError, warn
from regeval.io.header import Header, Intent, ReadOptions, check_size, grey, volume_places
from regeval.io.paths import extension_of, sibling
from regeval.io.text import MILLIMETRES

FSL_COEFFICIENTS = (2007, 2008, 2009, 2016, 2017)  # intent codes
_GZIP_MARK = b"\x1f\x8b"
_UNITS = {1: "m", 3: "um"}  # by their codes; any other is taken for millimetres


def open_unpacked(path: Path) -> Any:
    """A stream of the file's content, which is inflated if it is gzip's, whatever its name."""
    with path.open("rb") as stream:
        is_packed = stream.read(2) == _GZIP_MARK
    return gzip.open(path) if is_packed else path.open("rb")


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
            return nib.FileHolder(fileobj=files.enter_context(open_unpacked(file)))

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


def _forms_disagree(image: Any) -> bool:
    header = image.header
    keeps_other_things_there = header["intent_code"] in FSL_COEFFICIENTS
    if keeps_other_things_there or not (header["qform_code"] > 0 and header["sform_code"] > 0):
        return False
    corner = np.diag([*(*image.shape, 1, 1)[:3], 1])
    apart = np.abs((header.get_qform() - header.get_sform()) @ corner).max()
    return bool(apart > 0.25 * min(header["pixdim"][1:3]))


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


def header_of_image(image: Any, path: Path) -> Header:
    """Of a nibabel image, whose voxels may be in memory or still in the file."""
    shape = tuple(int(size) for size in image.shape)
    dtype = image.dataobj.dtype
    if dtype.names:
        dtype = np.dtype(np.uint8)
    elif getattr(image.dataobj, "inter", 0) != 0:
        dtype = np.dtype(np.float64)  # a large offset would swallow float32's digits
    header = image.header
    keys = header.keys() if hasattr(header, "keys") else ()
    if "pixdim" not in keys:
        return Header(path, shape, dtype, image.affine)
    if "sform_code" not in keys:
        places = volume_places(path, header, image.affine, is_in_doubt=True)
        return Header(path, shape, dtype, image.affine, places=places)
    forms_disagree = _forms_disagree(image)
    if forms_disagree:
        warn(
            f"{path}: its qform contradicts its sform; the sform is used, except under the "
            "fields of a tool that takes the qform"
        )
    unit = _UNITS.get(int(header["xyzt_units"]) % 8, "mm")
    affine = np.diag([MILLIMETRES[unit]] * 3 + [1.0]) @ image.affine
    lacks_orientation = not (header["qform_code"] or header["sform_code"])
    places = volume_places(path, header, affine, forms_disagree or lacks_orientation)
    return Header(path, shape, dtype, affine, intent=_intent(header), places=places)


def nibabel_header(path: Path, wanted: ReadOptions) -> Header:
    with nibabel_image(path) as image:
        shape = tuple(int(size) for size in image.shape)
        check_size(path, shape[:3])
        _check_not_truncated(path, image, shape)
        return header_of_image(image, path)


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


def _streamed(image: Any, wanted: ReadOptions) -> np.ndarray | None:
    """The voxels of a large file, which would not fit in memory beside its packed bytes."""
    proxy = image.dataobj
    n_bytes = math.prod(proxy.shape) * proxy.dtype.itemsize
    if not is_large(n_bytes) or proxy.dtype.names or (proxy.slope, proxy.inter) != (1, 0):
        return None
    stream = image.file_map["image"].fileobj
    stream.seek(proxy.offset)
    voxels = np.empty(math.prod(proxy.shape), "f4" if wanted.kind == "field" else proxy.dtype)
    read_into(voxels, stream, proxy.dtype)
    stream.read(2**20)  # gzip checks its CRC only at the end
    return voxels.reshape(proxy.shape, order="F")


def nibabel_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    with nibabel_image(path) as image:
        voxels = None
        if volumes is None:
            streamed = _streamed(image, wanted)
            voxels = _inflated(path, image) if streamed is None else streamed
        if voxels is None:
            proxy = image.dataobj
            voxels = np.asarray(proxy) if volumes is None else proxy[:, :, :, volumes]
            if volumes is None or volumes.stop >= image.shape[3]:
                image.file_map["image"].fileobj.read(2**20)  # gzip checks its CRC only at the end
    return without_colour(path, voxels, wanted)


def without_colour(path: Path, voxels: np.ndarray, wanted: ReadOptions) -> np.ndarray:
    if not voxels.dtype.names:
        return voxels
    channels = [voxels[name] for name in voxels.dtype.names]
    return grey(path, np.stack(channels, axis=-1), wanted)
