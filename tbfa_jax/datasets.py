"""Real data that pip can install. Needs the `datasets` extra."""

import numpy as np

from tbfa_jax.data.labelled import LabelledArray, labelled
from tbfa_jax.runtime.extras import require

__all__ = ["load_serology", "load_serology_status"]

# Categories in text are sorted, so these names make the controls the level of reference.
_STATUS_GROUPS = {
    "Negative": "control",
    "Mild": "mild or moderate",
    "Moderate": "mild or moderate",
    "Severe": "severe",
    "Deceased": "fatal",
}


def load_serology() -> LabelledArray:
    """Load COVID-19 serology: 438 samples × 6 antigens × 11 antibody isotypes and receptors.

    Each sample is labelled with its number and the patient's status. The measurements are by
    Zohar et al. (2020), Cell 183(6), as arranged by Tan et al. (2021), Molecular Systems
    Biology 17(9), and shipped in TensorLy.

    Example:
        >>> load_serology().labels[0][0]
        '0 Negative'
    """
    bunch = require("tensorly.datasets", "datasets").load_covid19_serology()
    status, antigens, receptors = bunch.ticks
    samples = [f"{number} {text}" for number, text in enumerate(status)]
    labels = {"sample": samples, "antigen": antigens, "receptor": receptors}
    return labelled(np.asarray(bunch.tensor, float), labels)


def load_serology_status() -> list[str]:
    """Return the status of each sample of `load_serology`, in four groups, as a covariate.

    They are "control" (39 negative samples), "mild or moderate" (7 and 122), "severe" (196) and
    "fatal" (74). The mild samples are too few for standard errors of their own. The data name no
    patients, and neighbouring samples are alike even within a group, so give `analyze` some `lags`.

    Example:
        >>> load_serology_status().count("mild or moderate")
        129
    """
    return [_STATUS_GROUPS[label.split()[1]] for label in load_serology().labels[0]]
