"""Small studies for the tests of this folder."""

from hpcmmc.study import build_study

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def study_with(folder=None, **sections):
    """A valid study with some sections replaced."""
    valid = {
        "model": {"python": "model.py:f"},
        "inputs": {"a": NORMAL, "b": NORMAL, "c": NORMAL},
        "output": {"range": [0, 1]},
    }
    return build_study(valid | sections, folder)


def inputs_of(inputs, **sections):
    return study_with(inputs=inputs, **sections).inputs


def law(distribution, **keys):
    return {"distribution": distribution, **keys}
