"""Guess a table's layout, to propose it when the options given do not fit."""

import math

import numpy as np

from tbfa_jax.io.dates import is_date
from tbfa_jax.io.folding import named_shape
from tbfa_jax.io.keys import DAY, time_unit
from tbfa_jax.io.numbers import is_missing
from tbfa_jax.io.tables import Table, as_text
from tbfa_jax.io.values import is_text, texts_of
from tbfa_jax.runtime.extras import require

_SPARSEST = 20  # combinations of keys per line; more, and they are whole numbers measured


def propose(table: Table) -> dict[str, list[str]]:
    """Options of `read` under which every line has a key of its own; none if there are none."""
    pandas, names, count = require("pandas", "io"), table.names, len(table.lines)
    dated = {k for k, name in enumerate(names) if is_date(name)}
    dated = dated if len(dated) > 1 else set()
    words = {k for k in range(len(names)) if k not in dated and is_text(table.columns[k])}
    candidates, timed, leading = {}, [], True
    for k in (k for k, name in enumerate(names) if name and k not in dated):
        if not (leading or k in words or time_unit(names[k]) is not None or "TIME" in names[k]):
            continue
        codes, distinct = pandas.factorize(table.columns[k])
        labels = [as_text(label) for label in distinct]
        whole = all(label.isdecimal() for label in labels)
        leading = leading and (whole or k in words)
        if (whole or k in words) and codes.min() >= 0 and not any(map(is_missing, labels)):
            candidates[k] = codes
            if time_unit(names[k]) is not None or all(map(is_date, labels[:20])):
                timed.append(k)
    keys: list[int] = []
    places = np.zeros(count, np.int64)
    # A name is a better key than its code, and whole numbers may be values.
    for k in sorted(candidates, key=lambda k: k not in words and k not in timed):
        combined = pandas.factorize(places * count + candidates[k])[0]
        if combined.max() > places.max():
            keys, places = sorted([*keys, k]), combined
    cells = math.prod(int(candidates[k].max()) + 1 for k in keys if k not in timed)
    if not keys or places.max() + 1 < count or cells > _SPARSEST * count:
        return {}
    spare = words | {k for k in candidates if k < keys[-1] or k in timed}
    for k in (k for k in range(len(names)) if count > 2 and k not in spare):
        # No model fits a column that is empty or constant. A date's may be constant by chance.
        texts = set(texts_of(table.columns[k]))
        if sum(not is_missing(text) for text in texts) <= (k not in dated):
            spare.add(k)
    options = {"drop": [k for k in sorted(spare) if k not in keys and names[k]]}
    values = [k for k, name in enumerate(names) if name and k not in spare and k not in keys]
    if "OBS_VALUE" in names:
        values = [names.index("OBS_VALUE")]
        options = {"value": values}
    timed = [k for k in timed if k in keys]
    one_date = any(time_unit(names[k]) == DAY for k in timed)
    obs = [] if dated else (timed if one_date else timed[:1]) or keys[:1]
    rows = [k for k in keys if k not in obs]
    col = [rows.pop()] if len(rows) > 1 and (dated or len(values) == 1) else []
    chosen = {"obs": obs, "row": rows, "col": col, **options}
    named = {option: [names[k] for k in columns] for option, columns in chosen.items() if columns}
    if not rows and not dated and (shape := named_shape([names[k] for k in values])):
        named["shape"] = [",".join(map(str, shape))]
    return {"across": ["time"], **named} if dated else named
