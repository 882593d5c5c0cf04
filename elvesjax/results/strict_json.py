"""JSON that every parser reads."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any


def strict_json(data: Any) -> str:
    """One line of JSON, with NumPy's numbers as plain ones and null for what is not finite."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if hasattr(value, "tolist"):
            return plain(value.tolist())
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), allow_nan=False)
