"""y = 2 sinh(s / 2) of a standard normal s. The inputs of each call are added to ./ledger."""

import os
import time

import numpy as np


def model(x):
    with open("ledger", "ab") as ledger:
        ledger.write(x.astype("<f8").tobytes())
    time.sleep(float(os.environ.get("SLEEP", 0)))
    return 2 * np.sinh((x[:, 0] + x[:, 1] - x[:, 2]) / 2)
