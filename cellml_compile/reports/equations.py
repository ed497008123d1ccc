"""What `explain --equations` lists: every variable as the model defines it, in the file's units."""

from __future__ import annotations

import math
from typing import Any

from cellml_compile.errors import printable
from cellml_compile.model.model import Model


def as_text(model: Model) -> str:
    head = f"Model {printable(model.name)}, in the file's units"
    return "\n\n".join([head, *(str(model[name]) for name in model)])


def as_data(model: Model) -> dict[str, Any]:
    variables = [
        {
            **{key: getattr(each, key) for key in ("name", "kind", "equation", "units", "uses", "used_by")},
            "value": each.value if math.isfinite(each.value) else None,
        }
        for each in (model[name] for name in model)
    ]
    return {"model": model.name, "equations": variables}
