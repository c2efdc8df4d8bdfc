"""Stands in for a compiled solver: reads a fin's input file, and writes its temperatures to profile.csv."""

import configparser
import sys

deck = configparser.ConfigParser()
deck.read(sys.argv[1])
fin, cells = {name: float(value) for name, value in deck["fin"].items()}, deck["grid"].getint("cells")
step = fin["length"] / cells
loss = 4 * fin["transfer"] / (fin["conductivity"] * fin["diameter"]) * step**2

# Finite differences for the excess temperature, from the tip to the base, up to a factor.
excess = [1.0, 1.0 + loss / 2]
while len(excess) <= cells:
    excess.append((2 + loss) * excess[-1] - excess[-2])

with open("profile.csv", "w") as file:
    for node, value in enumerate(reversed(excess)):
        print(node * step, fin["ambient"] + (fin["base"] - fin["ambient"]) * value / excess[-1], sep=",", file=file)
