"""What each DICOM file is, and which of a folder's make up an image."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from regeval.errors import InputError, listed, warn
from regeval.io.text import reading
from regeval.stack.names import grouped, natural_key
from regeval.stack.skipped import leave_out

EXTENSIONS = (".dcm", ".dicom", ".ima")
DicomKind = Literal["slice", "volume", "structures", "rigid", "deformable", "other", "damaged"]
_KINDS: dict[str, DicomKind] = {
    "1.2.840.10008.5.1.4.1.1.481.3": "structures",
    "1.2.840.10008.5.1.4.1.1.66.4": "structures",
    "1.2.840.10008.5.1.4.1.1.66.7": "structures",
    "1.2.840.10008.5.1.4.1.1.66.1": "rigid",
    "1.2.840.10008.5.1.4.1.1.66.3": "deformable",
}
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_PIXELS = (0x7FE00010, 0x7FE00008, 0x7FE00009)
_UNDEFINED_LENGTH = 0xFFFFFFFF
_DESCRIPTIONS = {
    "slice": "a DICOM image",
    "volume": "a DICOM image",
    "structures": "a DICOM structure set or segmentation",
    "rigid": "a rigid DICOM registration",
    "deformable": "a deformable DICOM registration",
    "other": "a DICOM object that holds no image",
    "damaged": "a damaged DICOM file",
}


class Slice(NamedTuple):
    """Where a frame lies, in LPS; and what else may tell it from another in the same place."""

    position: tuple[float, ...] | None
    axes: tuple[float, ...] | None
    size: tuple[int, int]
    echo: str
    part: str


class Entry(NamedTuple):
    """One file. `is_aside` marks a localiser, a screen capture or a dose."""

    path: Path
    kind: DicomKind
    series: str = ""
    instance: str = ""
    frame_of_reference: str = ""
    modality: str = ""
    is_aside: bool = False
    place: Slice | None = None
    moment: tuple[int, ...] = ()  # which orders the volumes of a run


def is_dicom(path: Path) -> bool:
    """Scanners often write no extension, so the file's own mark counts too."""
    if not path.is_file() or path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    if path.suffix.lower() in EXTENSIONS:
        return True
    try:
        with path.open("rb") as stream:
            return stream.read(132)[128:] == b"DICM"
    except OSError:
        return False


@contextmanager
def dataset_of(path: Path) -> Iterator[Any]:
    """Large values are read when they are asked for."""
    import pydicom

    # Scanners overrun the standard's lengths and alphabets, to no harm.
    warnings.filterwarnings("ignore", "Invalid value for VR|The value length", module="pydicom")
    with reading(path):
        dataset = pydicom.dcmread(path, defer_size=4096, force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:
            is_implicit, _ = dataset.original_encoding
            syntaxes = pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian
            dataset.file_meta.TransferSyntaxUID = syntaxes[bool(is_implicit)]
        yield dataset


def numbers_of(dataset: Any, keyword: str, count: int) -> tuple[float, ...] | None:
    values = dataset.get(keyword)
    return tuple(map(float, values)) if values and len(values) == count else None


def is_mosaic(dataset: Any) -> bool:
    """Siemens', or United Imaging's."""
    return bool({"MOSAIC", "VFRAME"} & set(dataset.get("ImageType") or ()))


def _has_all_its_pixels(dataset: Any, path: Path) -> bool:
    elements = [dataset.get_item(tag, keep_deferred=True) for tag in _PIXELS if tag in dataset]
    if not elements or not dataset.get("Rows") or not dataset.get("Columns"):
        return False
    length = getattr(elements[0], "length", _UNDEFINED_LENGTH)
    if length == _UNDEFINED_LENGTH or dataset.file_meta.TransferSyntaxUID.is_deflated:
        return True
    return elements[0].value_tell + length <= path.stat().st_size


def _entry(dataset: Any, path: Path) -> Entry:
    sop_class = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    modality = str(dataset.get("Modality", ""))
    series = str(dataset.get("SeriesInstanceUID", ""))
    instance = str(dataset.get("SOPInstanceUID", ""))
    frame = str(dataset.get("FrameOfReferenceUID", ""))
    entry = Entry(path, _KINDS.get(str(sop_class), "other"), series, instance, frame, modality)
    is_image = not sop_class or "Image Storage" in sop_class.name or "Rows" in dataset
    if entry.kind != "other" or not is_image or "SpectroscopyData" in dataset:
        return entry
    if not _has_all_its_pixels(dataset, path):
        return entry._replace(kind="damaged")
    image_type = list(map(str, dataset.get("ImageType") or ()))
    place = Slice(
        numbers_of(dataset, "ImagePositionPatient", 3),
        numbers_of(dataset, "ImageOrientationPatient", 6),
        (int(dataset.Columns), int(dataset.Rows)),
        echo=f"{dataset.get('EchoNumbers')} {dataset.get('EchoTime')}",
        part=" ".join(image_type),
    )
    is_capture = str(sop_class).startswith(_SECONDARY_CAPTURE) and place.position is None
    is_aside = is_capture or modality == "RTDOSE" or "LOCALIZER" in image_type
    is_volume = int(dataset.get("NumberOfFrames") or 1) > 1 or is_mosaic(dataset)
    if "PerFrameFunctionalGroupsSequence" in dataset and not is_volume:
        place = place_of_frame(dataset, 0)
    moment = tuple(int(dataset.get(key) or 0) for key in ("AcquisitionNumber", "InstanceNumber"))
    kind: DicomKind = "volume" if is_volume else "slice"
    return entry._replace(kind=kind, is_aside=is_aside, place=place, moment=moment)


def group_of(dataset: Any, frame: int, sequence: str) -> Any:
    """A frame's functional group: its own, the shared one, or else the data set itself."""
    each = dataset.get("PerFrameFunctionalGroupsSequence") or ()
    shared = dataset.get("SharedFunctionalGroupsSequence") or ()
    for groups in (*each[frame : frame + 1], *shared):
        if groups.get(sequence):
            return groups.get(sequence)[0]
    return dataset


def place_of_frame(dataset: Any, frame: int) -> Slice:
    def group(name: str) -> Any:
        return group_of(dataset, frame, f"{name}Sequence")

    return Slice(
        numbers_of(group("PlanePosition"), "ImagePositionPatient", 3),
        numbers_of(group("PlaneOrientation"), "ImageOrientationPatient", 6),
        (int(dataset.Columns), int(dataset.Rows)),
        echo=str(group("MREcho").get("EffectiveEchoTime")),
        part=str(group("MRImageFrameType").get("ComplexImageComponent")),
    )


@lru_cache(maxsize=2**16)
def _remembered_entry(path: Path, *_: int) -> Entry:
    try:
        with dataset_of(path) as dataset:
            return _entry(dataset, path)
    except InputError:
        return Entry(path, "damaged")


def entry_of(path: Path) -> Entry:
    with reading(path):
        state = path.stat()
    found = _remembered_entry(path.absolute(), state.st_size, state.st_mtime_ns, state.st_ctime_ns)
    return found._replace(path=path)


def entries_of(paths: Iterable[Path]) -> list[Entry]:
    files = sorted(filter(is_dicom, paths), key=lambda path: natural_key(str(path)))
    return list(map(entry_of, files))


class Contents(NamedTuple):
    """Of one folder's files: its `images`, damaged ones too; and why each other is not one."""

    images: list[Entry]
    others: dict[Path, str]

    @classmethod
    def of(cls, entries: list[Entry]) -> "Contents":
        kinds = ("slice", "volume", "damaged")
        others = {one.path: _DESCRIPTIONS[one.kind] for one in entries if one.kind not in kinds}
        has_main = any(one.place and not one.is_aside for one in entries)
        images: dict[object, Entry] = {}
        for entry in (one for one in entries if one.kind in kinds):
            first = images.get((entry.instance, entry.place)) if entry.instance else None
            if has_main and entry.is_aside:
                others[entry.path] = "a localiser, screen capture or dose beside the images"
            elif first and first.path.read_bytes() == entry.path.read_bytes():
                others[entry.path] = f"a copy of {first.path.name}"
            else:
                key = entry.path if first or not entry.instance else (entry.instance, entry.place)
                images[key] = entry
        return cls(list(images.values()), others)

    @property
    def series(self) -> dict[str, list[Entry]]:
        return grouped((entry.series, entry) for entry in self.images if entry.kind == "slice")

    @property
    def is_a_series(self) -> bool:
        """Or else each file is an image of its own."""
        return any(len(slices) > 1 for slices in self.series.values())


def contents_of(folder: Path) -> Contents:
    with reading(folder):
        return Contents.of(entries_of(folder.iterdir()))


@lru_cache(maxsize=64)
def _first_slices(folder: Path, _changed: int) -> set[str]:
    """The name of the first file of each stack of slices, if the folder has several series."""
    contents = contents_of(folder)
    n_series = len({entry.series for entry in contents.images})
    stacks = (slices for slices in contents.series.values() if _is_a_stack(slices))
    return {slices[0].path.name for slices in stacks} if n_series > 1 else set()


def _is_a_stack(slices: Iterable[Entry]) -> bool:
    return len({one.place and one.place.position for one in slices}) > 1


def stands_for_a_series(path: Path) -> bool:
    """A folder does. Of several series in one folder, each one's first slice does."""
    if path.is_dir() or not is_dicom(path):
        return path.is_dir()
    return path.name in _first_slices(path.parent.absolute(), path.parent.stat().st_mtime_ns)


def series_at(path: Path) -> Contents:
    """Of what `stands_for_a_series`."""
    if path.is_dir():
        return contents_of(path)
    uid = entry_of(path).series
    return Contents([one for one in contents_of(path.parent).images if one.series == uid], {})


def in_order_of_time(paths: list[Path]) -> list[Path]:
    """The volumes of each DICOM run change places among themselves."""
    entries = {index: entry_of(path) for index, path in enumerate(paths) if is_dicom(path)}
    volumes = ((one.series, index) for index, one in entries.items() if one.kind == "volume")
    ordered = list(paths)
    for places in (places for series, places in grouped(volumes).items() if series):
        by_time = sorted(places, key=lambda index: entries[index].moment)
        for place, index in zip(places, by_time, strict=True):
            ordered[place] = paths[index]
    return ordered


def _images_among(entries: list[Entry], folder: Path) -> list[Path]:
    """A series is taken whole, by what `stands_for_a_series`."""
    given = Contents.of(entries)
    whole = contents_of(folder) if given.series else given
    stacks = [whole.series[uid] for uid in given.series if _is_a_stack(whole.series.get(uid, ()))]
    is_chosen = len({entry.series for entry in given.images}) == len(stacks) == 1
    if is_chosen and stands_for_a_series(first := stacks[0][0].path):
        return [first]
    contents = whole if stacks else given
    for path, reason in contents.others.items():
        leave_out([path], reason)
    return [folder] if contents.is_a_series else [entry.path for entry in contents.images]


def dicom_among(paths: Iterable[Path], role: str) -> list[Path]:
    """The DICOM files, and folders of a series, that can play a role."""
    every = entries_of(paths)
    by_folder = grouped((entry.path.parent, entry) for entry in every)
    wants_labels = role.endswith("labels")
    wanted = ("deformable", "rigid") if role == "transforms" else ("structures",) * wants_labels
    if role != "transforms" and not (wants_labels and any(one.kind in wanted for one in every)):
        images = [one for folder, some in by_folder.items() for one in _images_among(some, folder)]
        if wants_labels and images and {one.modality for one in every} & {"CT", "MR", "PT"}:
            warn(f"{listed(images, 3)}: no structure set is there, so the scan is taken as labels")
        if images:
            return images
        wanted = ("structures",)  # as a mask
    chosen = []
    for entries in by_folder.values():
        kind = next((kind for kind in wanted if any(one.kind == kind for one in entries)), None)
        chosen += [one.path for one in entries if one.kind == kind]
        damaged = [one.path for one in entries if one.kind == "damaged"]
        leave_out(damaged, _DESCRIPTIONS["damaged"], f"damaged, and left out: {listed(damaged, 3)}")
        for entry in entries:
            if entry.kind != kind:
                leave_out([entry.path], _DESCRIPTIONS[entry.kind])
    return chosen


def refusal_as(path: Path, what: str) -> InputError:
    return InputError(f"{path}: this is {_DESCRIPTIONS[entry_of(path).kind]}, and not {what}")
