"""The ways in which deployment tools swap files."""

import itertools
import shutil
from collections.abc import Mapping
from pathlib import Path


def repoint(link: Path, target: Path | str) -> None:
    """Makes or changes a symbolic link in one step."""
    staged = link.with_name(f"{link.name}_tmp")
    staged.symlink_to(target)
    staged.rename(link)


class ConfigMapVolume:
    """A folder as the kubelet lays out a ConfigMap or a Secret: `a.yaml` -> `..data/a.yaml` -> a dated folder."""

    def __init__(self, folder: Path, files: Mapping[str, str]) -> None:
        self._folder = folder
        self._generations = itertools.count()
        self.update(files)

    def update(self, files: Mapping[str, str]) -> None:
        data = self._folder / "..data"
        previous = data.resolve() if data.is_symlink() else None

        dated = self._folder / f"..2026_01_01_00_00_00.{next(self._generations)}"
        dated.mkdir(parents=True)
        for name, text in files.items():
            (dated / name).write_text(text)
        repoint(data, dated.name)

        linked = {path.name for path in self._folder.iterdir() if not path.name.startswith("..")}
        for name in files.keys() - linked:
            (self._folder / name).symlink_to(f"..data/{name}")
        for name in linked - files.keys():
            (self._folder / name).unlink()
        if previous:
            shutil.rmtree(previous)
