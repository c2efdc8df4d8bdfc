"""A small PEST case. Its outputs are linear in log₁₀ k and in r, so its posterior is known."""

import sys

import numpy as np

PARAMETERS = """\
k1 log factor 10 0.1 1000 cond 1 0 1
k2 tied factor 20 0.1 50 cond 1 0 1
r none relative 3 -1 7 flux -2 10 1
s fixed factor 0.5 0.1 1 flux 1 0 1
k2 k1"""
OBSERVATIONS = """\
h1 2.6 10 head
h2 3.9 10 head
h3 -99 0 head
q1 460 0.1 flow
q2 0 0 future"""
MODEL = """\
import math
k1, k2, r, s = map(float, open("model.in").read().split()[:4])
gain = float(open("gain.txt").read())
heads = [math.log10(k1) * gain + r / 4, math.log10(k2) + r / 2, s]
with open("model.out", "w") as file:
    print("heads", *heads, file=file)
    print("flows", 100 * r, 1000 * math.log10(k1), file=file)
"""
COMMAND = f'"{sys.executable}" -S model.py'


def outputs(k1, r):
    seen = 10 - 2 * r
    return np.stack(
        [np.log10(k1) + seen / 4, np.log10(2 * k1) + seen / 2, 0.5 + 0 * r, 100 * seen, 1000 * np.log10(k1)], -1
    )


def classic(parameters=PARAMETERS, observations=OBSERVATIONS, command=COMMAND, more="", files=None, groups="head"):
    return f"""\
pcf
* control data
restart estimation
4 5 2 0 3
1 1 single point 1 0 0
10 -3 0.3 0.03 10
10 10 0.001
0.1
30 0.005 4 4 0.005 4
1 1 1
* parameter groups
cond relative 0.01 0 switch 2 parabolic
flux relative 0.01 0 switch 2 parabolic
* parameter data
{parameters}
* observation groups
{groups}
* observation data
{observations}
* model command line
{command}
* model input/output
{files or "model.tpl model.in" + chr(10) + "model.ins model.out"}
{more}
"""


def write(folder, control=None):
    """The case with its model. Returns the control file's path."""
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "gain.txt").write_text("1.0")
    (folder / "model.tpl").write_text("ptf ~\n" + "".join(f"~{name:^18}~\n" for name in ("k1", "K2", "r", "s")))
    (folder / "model.ins").write_text("pif @\n@heads@ !h1! !h2! !h3!\nl1 w !q1! !q2!\n")
    (folder / "case.pst").write_text(control or classic())
    return folder / "case.pst"


def external(folder, parameters=None, observations=None, options=""):
    """The same case in the format with keywords and tables."""
    parameters = parameters or (
        "name,transform,value,lower_bound,upper_bound,group,scale,offset,partied\n"
        "K1,LOG,10,0.1,1000,cond,1,0,\nk2,Tied,20,0.1,50,cond,,,K1\nr,none,3,-1,7,flux,-2,10,\ns,fixed,0.5,,,flux,1,0,\n"
        ",,,,,,,,\n"
    )
    (folder / "Tables").mkdir(parents=True, exist_ok=True)
    (folder / "Tables" / "par data.csv").write_text(parameters, encoding="utf-8-sig")
    (folder / "obs.dat").write_text(observations or f"obsnme obsval weight obgnme\n{OBSERVATIONS}\n")
    return write(
        folder,
        f"""\
pcf version=2
* control data keyword
noptmax 3  # iterations
{options}
* parameter data external
"tables\\PAR data.csv"
* observation data external
obs.dat sep w missing_values none
* model command line
{COMMAND}
* model input
model.tpl model.in
* model output
model.ins model.out
""",
    )
