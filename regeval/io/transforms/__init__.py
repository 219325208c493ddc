"""Other tools' transforms, each read as a chain of affines and fields."""
