import pytest

from regeval import InputError, InputWarning
from regeval.stack.names import matching_order, subject_names


def names(*paths):
    return subject_names([path.split("/") for path in paths])


@pytest.mark.parametrize(
    "paths, expected",
    [
        (["d/OAS_01_MR1/norm", "d/OAS_02_MR1/norm"], ["OAS_01_MR1", "OAS_02_MR1"]),
        (["sub-01/anat/sub-01_T1w", "sub-02/anat/sub-02_T1w"], ["sub-01", "sub-02"]),
        (["a/s1", "a/s2", "b/s1"], ["a_s1", "a_s2", "b_s1"]),
        (["x/hippocampus_001", "x/hippocampus_011"], ["hippocampus_001", "hippocampus_011"]),
        (["x/Jose\u0301", "x/Ann"], ["Jos\u00e9", "Ann"]),
    ],
)
def test_names_come_from_what_differs(paths, expected):
    assert names(*paths) == expected


@pytest.mark.parametrize(
    "images, labels",
    [
        (["1000_SS", "1001_SS", "1010_SS"], ["1010_glm", "1000_glm", "1001_glm"]),
        (["img1", "img2", "img10"], ["seg_010", "seg_001", "seg_002"]),
        (["s1/t1", "s2/t1", "s3/t1"], ["labels/s3_aseg", "labels/s1_aseg", "labels/s2_aseg"]),
        (["ann_t1", "bo_t1", "cy_t1"], ["seg-CY", "seg-ANN", "seg-BO"]),
        (["c_001_0000", "c_002_0000", "c_003_0000"], ["c_003", "c_001", "c_002"]),
        (["r16slice", "r27slice", "r30slice"], ["r30seg", "r16seg", "r27seg"]),
    ],
)
def test_files_pair_by_name(images, labels):
    assert matching_order(names(*images), images, names(*labels), labels, "labels") == [1, 2, 0]


def test_a_missing_partner_is_an_error_even_when_the_counts_agree():
    images, labels = ["s1", "s2", "s3"], ["s1", "s3", "s4"]
    with pytest.raises(InputError, match="none of the labels matches s2"):
        matching_order(images, images, labels, labels, "labels")
    with pytest.warns(InputWarning, match="left out: s4"):
        assert matching_order(images[::2], images[::2], labels, labels, "labels") == [0, 1]
