"""Which of a receiver's extra names the source lacks too, so that a mirror may remove them."""

import os
import stat
from itertools import accumulate

from inc_proto.transfer.listing.beneath import Passage
from inc_proto.transfer.listing.exclusion import Exclusion
from inc_proto.transfer.listing.sources import Choices
from inc_proto.wire.file_records import Presence


def find_absent(names: list[str], folders: dict[str, str], choices: Choices) -> list[Presence]:
    """`folders` has the path of each folder that was sent, by its name."""
    exclusion, follows = Exclusion(choices.exclude), choices.links == "follow"

    def is_absent(name: str) -> bool:
        top, *inner = name.split("/")
        if top not in folders or (os.sep != "/" and os.sep in name):
            return False
        root, steps = folders[top], list(accumulate([top, *inner], "{}/{}".format))[1:]
        # As a folder, a name matches every pattern that it would match as a file.
        if any(exclusion.covers(root, step, is_folder=True) for step in steps):
            return False
        for step in steps:
            try:
                kind = passage.reach(root, step, follows).status().st_mode
            except FileNotFoundError:
                os.stat(root)  # It raises if the whole folder has gone.
                return True
            if not stat.S_ISDIR(kind):  # If it is sent, it takes the place of a folder.
                is_sent = stat.S_ISREG(kind) or (stat.S_ISLNK(kind) and choices.links == "keep")
                return is_sent and step != name
        return False

    def presence(name: str) -> Presence:
        try:
            return Presence.ABSENT if is_absent(name) else Presence.STAYS
        except OSError:
            return Presence.UNKNOWN

    with Passage() as passage:
        return list(map(presence, names))
