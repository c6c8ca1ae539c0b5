"""The type of a column while a file is being read."""

from typing import TypeAlias

import pyarrow as pa

Array: TypeAlias = pa.Array | pa.ChunkedArray
