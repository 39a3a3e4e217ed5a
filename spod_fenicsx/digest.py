"""Short digests, which name stored results and seed random numbers."""

import hashlib
import json
from typing import Any

import numpy as np


def key_of(*parts: Any) -> str:
    """A short digest of numbers, text, arrays, and lists or mappings of those."""
    text = json.dumps(parts, default=lambda part: (np.asarray(part) + 0.0).tolist(), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]
