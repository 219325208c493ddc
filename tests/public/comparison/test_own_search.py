"""A field from regeval's own search is known as such, however it reaches a comparison."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from duels import textured_pairs
from helpers import save_group
from pages import page_of

import regeval

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

(FIXED,), (MOVING,), (TRUE,) = textured_pairs((40, 44), 1)
BOTH = regeval.open_stack({"fixed": FIXED, "moving": MOVING})
SENTENCE = "The search that judges also made the fields of"


def are_own(fields, fixed=FIXED, moving=MOVING):
    result = regeval.compare_pairs(fixed, moving, fields, diagnose=False)
    return result.from_own_search.to_series().to_dict()


@pytest.fixture(scope="module")
def fluid():
    return regeval.register(BOTH, "fluid", reference="fixed").sel(subject="moving")


def test_only_the_methods_that_use_the_search_are_named(fluid):
    fields = {"fluid": fluid, "true": TRUE}
    for method in ("block-matching", "plain-fluid", "affine"):
        fields[method] = regeval.register(BOTH, method, reference="fixed").sel(subject="moving")
    result = regeval.compare_pairs(FIXED, MOVING, fields, pictures=False)
    assert result.from_own_search.values.tolist() == [True, False, True, False, False]
    for text in (page_of(result), result._repr_html_()):
        assert f"{SENTENCE} fluid and block-matching, so" in text and "plain-fluid does not" in text
    assert SENTENCE not in page_of(regeval.compare_pairs(FIXED, MOVING, {"true": TRUE}))


def test_it_is_known_after_composing_inverting_and_opening(fluid):
    still = np.zeros((1, *TRUE.shape))
    fields = {
        "first": regeval.compose(fluid, still),
        "second": regeval.compose(still, fluid),
        "inverted": regeval.invert(fluid),
        "listed": [fluid],
        "opened": regeval.open_fields({"moving": fluid}, images={"moving": MOVING}),
    }
    assert are_own(fields) == dict.fromkeys(fields, True)
    assert regeval.estimate_error(FIXED, MOVING, fluid).attrs["from_own_search"]
    assert not regeval.estimate_error(FIXED, MOVING, TRUE).attrs["from_own_search"]


def test_a_method_is_named_if_most_of_its_fields_are_from_the_search(fluid):
    fields = {"most": [fluid, fluid, TRUE], "one": [fluid, TRUE, TRUE]}
    assert are_own(fields, [FIXED] * 3, [MOVING] * 3) == {"most": True, "one": False}


@pytest.fixture
def registered(cli, tmp_path, monkeypatch):
    """The two images' files, once `register` has written the folder `out`."""
    monkeypatch.chdir(tmp_path)
    save_group(tmp_path / "t1", np.float32([FIXED, MOVING]), np.eye(4))
    assert cli("register", "t1", "--reference", "sub-01", "--out", "out")[0] == 0
    return "t1/sub-01.nii.gz", "t1/sub-02.nii.gz"


def test_the_files_of_register_are_known_wherever_they_are_copied(registered, cli):
    shutil.copytree("out/fields", "copied")
    opened = regeval.open_fields("out")
    fields = {"folder": "out", "pattern": "out/fields/*.nii.gz", "copy": "copied", "opened": opened}
    assert are_own(fields, registered[0], "t1") == dict.fromkeys(fields, True)
    words = ["--fixed", registered[0], "--moving", registered[1]]
    words += ["--fields", "mine=out/fields/sub-02.nii.gz"]
    assert f"{SENTENCE} mine" in cli("compare", *words)[1]
    assert json.loads(cli("compare", *words, "--json")[1])["methods"]["mine"]["from_own_search"]


def test_files_without_the_mark_are_known_by_their_folders_record(registered, tmp_path):
    file = "out/fields/sub-02.nii.gz"
    image = nib.load(file)
    image.header["descrip"] = ""
    nib.save(nib.Nifti1Image(image.get_fdata(), image.affine, image.header), file)
    assert are_own({"a": file}, *registered) == {"a": True}
    record = tmp_path / "out/registration.json"
    for text in (record.read_text().replace('"fluid"', '"plain-fluid"'), "[]", "not JSON"):
        record.write_text(text)
        assert are_own({"a": file}, *registered) == {"a": False}
