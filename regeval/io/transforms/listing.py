"""What lies beside a transform, found without going through its folder for every subject."""

from bisect import bisect_left
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from regeval.core.names import words_of
from regeval.io.paths import extension_of
from regeval.io.transforms.reading import AFFINE_EXTENSIONS


class Listing:
    """A folder's entries, in the order of their names."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            self.names = sorted(entry.name for entry in folder.iterdir())
        except OSError:
            self.names = []

    def __contains__(self, name: str) -> bool:
        place = bisect_left(self.names, name)
        return self.names[place : place + 1] == [name]

    def starting_with(self, *prefixes: str) -> list[Path]:
        spans = [
            slice(bisect_left(self.names, prefix), bisect_left(self.names, prefix + "\U0010ffff"))
            for prefix in prefixes
        ]
        return [self._folder / name for span in spans for name in self.names[span]]

    @cached_property
    def affines(self) -> list[Path]:
        """The files that may be, by their endings."""
        paths = (self._folder / name for name in self.names)
        return [path for path in paths if extension_of(path, AFFINE_EXTENSIONS)]

    @cached_property
    def affines_by_word(self) -> dict[str, list[Path]]:
        by_word = defaultdict(list)
        for path in self.affines:
            for word in set(words_of(path.name)):
                by_word[word].append(path)
        return dict(by_word)
