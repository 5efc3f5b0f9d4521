"""A stand-in for a legacy code: `python fin.py DECK` reads the deck and writes fin.out.

It finds the root temperature of a pin fin that must shed a given power. It knows nothing of hpcmmc.
"""

import math
import sys

with open(sys.argv[1]) as deck:
    cards = {line.split()[0]: float(line.split()[1]) for line in deck if not line.startswith("*")}

area = math.pi * cards["DIAMETER"] ** 2 / 4
loss = cards["FILM"] * math.pi * cards["DIAMETER"]
conduction = cards["CONDUCTIVITY"] * area
conductance = math.sqrt(loss * conduction)
conductance *= math.tanh(cards["LENGTH"] * math.sqrt(loss / conduction))
root = cards["AMBIENT"] + cards["POWER"] / conductance

with open("fin.out", "w") as listing:
    print(" ROOT TEMPERATURE =", f"{root:.12E}".replace("E", "D"), file=listing)
    print(" NORMAL END", file=listing)
