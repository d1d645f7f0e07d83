import numpy as np
from numpy.typing import NDArray

from ebb_policy.costs.cache_model import CacheModel

class GapLog(CacheModel):
    def take(self) -> NDArray[np.void]:
        """The rows consumed since the last call, with `at_s`, `key_hash`, `op` and these fields.

        `miss_cost` is zero unless the row is a read. `size_bytes` includes the key's overhead.
        `previous` numbers the key's last row, or is -1 if no cache could still hold the key.
        """
