"""Files and folders over byte streams, with verification and resume.

A sender lists its `sources` into a `catalog`, and runs an `upload` for each receiver; the
`carousel` chooses what goes next, and to whom. A receiver's `download` fills a `partial` copy of
each file, which its output `folder` names once it is verified and on disk. The download runs in a
thread of its own, and reaches its stream through a `relay`.
"""

import os
from collections.abc import Callable

PathLike = str | os.PathLike[str]

# Called with a receiver's name, the bytes delivered so far, and the total (0 for a pipe).
Progress = Callable[[str, int, int], None]
