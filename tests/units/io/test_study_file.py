"""The study file and the schemas."""

import json

from jsonschema import Draft202012Validator

from regeval.io.settings import SCHEMAS
from regeval.io.study_file import METHOD_FILES, SETTINGS, read_study_file


def test_ordinary_aliases_and_long_lists_are_read(tmp_path):
    files = ", ".join(f"t1/s{n}.nii" for n in range(1000))
    methods = "".join(f"  m{n}: {{images: *all, fields: f{n}}}\n" for n in range(20))
    (tmp_path / "s.yaml").write_text(f"images: &all [{files}]\nmethods:\n{methods}")
    study = read_study_file(tmp_path / "s.yaml")
    assert study["methods"]["m19"]["images"][-1] == str(tmp_path / "t1/s999.nii")


def test_the_schemas_are_valid_and_the_studys_matches_the_code():
    schemas = {path.stem: json.loads(path.read_text()) for path in SCHEMAS.glob("*.json")}
    for schema in schemas.values():
        Draft202012Validator.check_schema(schema)
    keys = schemas["study"]["properties"]
    assert keys["settings"]["properties"].keys() == SETTINGS.keys()
    assert keys["methods"]["additionalProperties"]["properties"].keys() >= set(METHOD_FILES)
