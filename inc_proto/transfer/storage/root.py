"""The output folder itself, from one transfer to the next."""

import os
from pathlib import Path

from inc_proto.errors import InputError, TransferError
from inc_proto.transfer import PathLike


class UnusableFolderError(InputError, TransferError):
    """It fails one transfer, and a service goes on: the disk may come back."""


class Root:
    def __init__(self, path: PathLike) -> None:
        self.path = os.fspath(path) or "."
        self._mount_point: Path | None = None

    def make(self) -> None:
        """Unless it is there."""
        self.check_mounted()
        try:
            os.makedirs(self.path, exist_ok=True)
        except FileExistsError:
            advice = "to write one file to a device or a file, use --out - and redirect it there"
            raise UnusableFolderError(f"cannot make the folder {self.path}; {advice}") from None
        except OSError as error:
            reason = f"cannot make the folder {self.path}: {error.strerror}"
            raise UnusableFolderError(reason) from None
        if not os.access(self.path, os.W_OK):
            raise UnusableFolderError(f"cannot write to the folder {self.path}")
        self._mount_point = self._way_up()[-1]

    def check_mounted(self) -> None:
        """Files under a bare mount point would fill another disk, and vanish at the next mount."""
        if self._mount_point in self._way_up()[:-1]:
            reason = f"the disk that held {self.path} is no longer mounted at {self._mount_point}"
            raise UnusableFolderError(reason)

    def above(self) -> list[str]:
        """The folders whose entries lead to it, and which this run or an earlier may have made."""
        return [str(folder) for folder in self._way_up()[1:] if os.access(folder, os.W_OK)]

    def _way_up(self) -> list[Path]:
        """From the folder to its mount point."""
        folder = Path(os.path.realpath(self.path))
        way, device = [folder], _device(folder)
        for parent in folder.parents:
            if (above := _device(parent)) != device and None not in (above, device):
                break
            way.append(parent)
            device = above
        return way


def _device(folder: Path) -> int | None:
    try:
        return os.stat(folder).st_dev
    except OSError:  # It may have yet to be made.
        return None
