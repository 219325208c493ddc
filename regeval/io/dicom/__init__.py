"""DICOM, by pydicom. Only geometry, pixels and the names of structures are taken from a file."""
