"""Small DICOM objects of a made-up patient, written with pydicom and highdicom."""

from pathlib import Path

import numpy as np
import pydicom
from helpers import oblique_affine
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import generate_uid

LPS = np.diag([-1.0, -1, 1, 1])
SHAPE = (28, 24, 10)
AFFINE = oblique_affine((1.2, 0.9, 3.0))
IDENTIFYING = {
    "PatientName": "Zyxwv^Qponm",
    "PatientID": "ID90817263",
    "PatientBirthDate": "19310427",
    "AccessionNumber": "AC55443322",
    "InstitutionName": "Qwxyz Clinic",
    "SeriesDescription": "Zyxwv follow-up",
    "StudyInstanceUID": "1.2.826.0.1.3680043.8.498.777777",
}
CT = pydicom.uid.CTImageStorage


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def numbers(values):
    return [f"{value:.8g}" for value in np.ravel(values)]


def new_object(kind, modality, series, frame, **values):
    dataset = item(
        SOPClassUID=kind, SOPInstanceUID=generate_uid(), Modality=modality, **IDENTIFYING
    )
    dataset.update({"SeriesInstanceUID": series, "FrameOfReferenceUID": frame, **values})
    dataset.update(
        {"StudyID": "1", "StudyDate": "20200101", "StudyTime": "1200", "PatientSex": "O"}
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    return dataset


def save(dataset, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return Path(path)


def with_pixels(dataset, frames):
    dataset.update({"Rows": frames.shape[-2], "Columns": frames.shape[-1], "SamplesPerPixel": 1})
    dataset.update({"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 1})
    dataset.PhotometricInterpretation = "MONOCHROME2"
    dataset.PixelData = np.ascontiguousarray(frames, "<i2").tobytes()
    return dataset


def geometry(affine, index):
    """Of one slice: its position, its axes, and its spacings."""
    lps = LPS @ affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    return (
        {"ImagePositionPatient": numbers(lps[:3] @ [0, 0, index, 1])},
        {"ImageOrientationPatient": numbers((lps[:3, :2] / spacing[:2]).T)},
        {"PixelSpacing": numbers(spacing[1::-1]), "SliceThickness": f"{spacing[2]:.8g}"},
    )


def write_series(folder, volume, affine=AFFINE, prefix="CT", **values):
    """Returns the slices."""
    uids = values.pop("series", generate_uid()), values.pop("frame", generate_uid())
    slices = []
    for index in range(volume.shape[2]):
        dataset = new_object(CT, "CT", *uids, InstanceNumber=index + 1, SeriesNumber=1, **values)
        for part in (*geometry(affine, index), {"RescaleSlope": 1, "RescaleIntercept": 0}):
            dataset.update(part)
        slices.append(with_pixels(dataset, volume[..., index].T))
        save(dataset, Path(folder, f"{prefix}{7 * index % volume.shape[2]}.dcm"))
    return slices


def write_enhanced(path, volume, order, slopes, affine=AFFINE, echoes=None):
    """Frames are stored in the `order`."""
    dataset = new_object(pydicom.uid.EnhancedMRImageStorage, "MR", generate_uid(), generate_uid())
    _, axes, spacings = geometry(affine, 0)
    shared = item(PlaneOrientationSequence=[item(**axes)], PixelMeasuresSequence=[item(**spacings)])
    dataset.update({"NumberOfFrames": len(order), "SharedFunctionalGroupsSequence": [shared]})
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            FrameContentSequence=[
                item(InStackPositionNumber=k + 1, DimensionIndexValues=[1, k + 1], StackID="1")
            ],
            PlanePositionSequence=[item(**geometry(affine, k)[0])],
            PixelValueTransformationSequence=[item(RescaleSlope=slopes[k], RescaleIntercept=-5)],
            MREchoSequence=[item(EffectiveEchoTime=echo)],
        )
        for k, echo in zip(order, echoes or [5] * len(order), strict=True)
    ]
    return save(with_pixels(dataset, volume.T[list(order)]), path)


def box(first, stop, shape=SHAPE):
    inside = np.zeros(shape, bool)
    inside[tuple(map(slice, first, stop))] = True
    return inside


def write_structure_set(path, slices, structures, affine=AFFINE):
    """Each structure is some boxes (first, stop) of voxels, and one inside another a hole."""
    frame = slices[0].FrameOfReferenceUID
    dataset = new_object(pydicom.uid.RTStructureSetStorage, "RTSTRUCT", generate_uid(), frame)
    series = item(SeriesInstanceUID=slices[0].SeriesInstanceUID)
    study = item(RTReferencedSeriesSequence=[series])
    reference = item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
    dataset.update(
        {
            "ReferencedFrameOfReferenceSequence": [reference],
            "StructureSetROISequence": [],
            "ROIContourSequence": [],
        }
    )
    for number, (name, boxes) in enumerate(structures.items(), 1):
        contours = []
        for first, stop in boxes:
            (left, top), (right, bottom) = np.array([first[:2], stop[:2]]) - 0.5
            outline = [(left, top), (right, top), (right, bottom), (left, bottom)]
            for k in range(first[2], stop[2]):
                corners = [(LPS @ affine @ [*corner, k, 1])[:3] for corner in outline]
                contours.append(
                    item(
                        ContourGeometricType="CLOSED_PLANAR",
                        NumberOfContourPoints=4,
                        ContourData=numbers(corners),
                    )
                )
        point = item(ContourGeometricType="POINT", NumberOfContourPoints=1, ContourData=[0, 0, 0])
        dataset.StructureSetROISequence.append(
            item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        )
        dataset.ROIContourSequence.append(
            item(ReferencedROINumber=number, ContourSequence=contours or [point])
        )
    return save(dataset, path)


def write_segmentation(path, slices, structures, kind="BINARY"):
    import highdicom as hd
    from pydicom.sr.codedict import codes

    described = [
        hd.seg.SegmentDescription(number, name, codes.SCT.Organ, codes.SCT.Organ, "MANUAL")
        for number, name in enumerate(structures, 1)
    ]
    pixels = np.stack([inside.T for inside in structures.values()], axis=-1)
    pixels = 0.9 * pixels + 0.05 if kind == "FRACTIONAL" else pixels.astype(np.uint8)
    uids = generate_uid(), 2, generate_uid(), 1
    dataset = hd.seg.Segmentation(slices, pixels, kind, described, *uids, "none", "none", "1", "1")
    return save(dataset, path)


def _matrices(*matrices):
    return [
        item(
            FrameOfReferenceTransformationMatrixType="AFFINE",
            FrameOfReferenceTransformationMatrix=numbers(one),
        )
        for one in matrices
    ]


def write_rigid(path, *matrices):
    """They lead from the moving image's LPS to the fixed one's, in turn."""
    frames = generate_uid(), generate_uid()
    dataset = new_object(pydicom.uid.SpatialRegistrationStorage, "REG", generate_uid(), frames[0])
    dataset.RegistrationSequence = [
        item(
            FrameOfReferenceUID=frame,
            MatrixRegistrationSequence=[item(MatrixSequence=_matrices(*some))],
        )
        for frame, some in zip(frames[::-1], (matrices, [np.eye(4)]), strict=True)
    ]
    return save(dataset, path)


def write_deformable(path, vectors, affine, before, after):
    """`vectors` (X, Y, Z, 3) and the matrices are in LPS."""
    frames = generate_uid(), generate_uid()
    kind = pydicom.uid.DeformableSpatialRegistrationStorage
    dataset = new_object(kind, "REG", generate_uid(), frames[0])
    position, axes, _ = geometry(affine, 0)
    grid = item(
        **position,
        **axes,
        GridDimensions=list(vectors.shape[:3]),
        GridResolution=np.linalg.norm(affine[:3, :3], axis=0).tolist(),
        VectorGridData=np.ascontiguousarray(vectors.transpose(2, 1, 0, 3), "<f4").tobytes(),
    )
    dataset.DeformableRegistrationSequence = [
        item(SourceFrameOfReferenceUID=frames[0]),
        item(
            SourceFrameOfReferenceUID=frames[1],
            DeformableRegistrationGridSequence=[grid],
            PreDeformationMatrixRegistrationSequence=_matrices(before),
            PostDeformationMatrixRegistrationSequence=_matrices(after),
        ),
    ]
    return save(dataset, path)
