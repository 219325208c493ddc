import numpy as np
import pytest
from scipy import stats

from regeval.kernels.normals import box_muller, philox, standard_normals


@pytest.mark.parametrize(
    "inputs, expected",
    [  # Random123's known answers for Philox4x32-10
        ([0] * 6, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 6, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    ],
)
def test_philox_gives_the_published_answers(inputs, expected):
    assert list(philox(*np.array(inputs, np.uint32))) == expected


def test_the_series_agree_with_libm():
    words = np.random.default_rng(0).integers(-(2**31), 2**31, (2, 100_000)).astype(np.int32)
    words[:, :3] = [[0, -1, 2**31 - 1], [-(2**31), 0, 2**31 - 1]]
    out = np.empty(words.shape, np.float32)
    box_muller(*words, (np.float32(1), np.float32(1)), *out)
    uniform = np.float32(np.float32(words[0] & 0x7FFFFFFF) + 0.5).astype(float) / 2**31
    radius, angle = np.sqrt(-2 * np.log(uniform)), words[1] * (np.pi / 2**32)
    np.testing.assert_allclose(out[0], radius * np.sin(angle), atol=5e-6)
    np.testing.assert_allclose(np.abs(out[1]), radius * np.cos(angle), atol=5e-6)


def test_the_numbers_are_normal_and_independent():
    normals = standard_normals(0, 0, 500_000, 8).astype(float)
    limit = 4.5 / np.sqrt(len(normals))
    assert min(stats.kstest(column, "norm").pvalue for column in normals.T) > 1e-3
    assert stats.kstest((normals**2).sum(axis=1), stats.chi2(8).cdf).pvalue > 1e-3
    expected = normals.size * 2 * stats.norm.sf(4)
    assert abs((np.abs(normals) > 4).sum() - expected) < 4 * np.sqrt(expected)
    others = [np.roll(normals, 1, 0), np.roll(normals, 128, 0), standard_normals(1, 0, 500_000, 8)]
    columns = np.hstack([normals, *others])
    for values in (columns, columns**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(32)).max() < limit


def test_any_block_of_the_stream_can_be_drawn_alone():
    whole = standard_normals(3, 0, 1000, 9)
    np.testing.assert_array_equal(standard_normals(3, 130, 700, 5), whole[130:700, :5])
