"""Files and folders over byte streams, with verification and resume.

`listing` turns paths into a catalog. `sending` runs an upload of it for each receiver, and its
block scheduler chooses what goes next, and to whom. `receiving` runs a download, in a thread of its
own, which fills a partial copy of each file. `storage` names that once it is verified and on disk.
The modules beside these serve both ends.
"""

import os
from collections.abc import Callable

PathLike = str | os.PathLike[str]

# Called with a receiver's name, the bytes delivered so far, and the total (0 for a pipe).
Progress = Callable[[str, int, int], None]
