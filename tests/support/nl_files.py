"""Small .nl files for the tests, as text and as binary."""

import struct

# max 7k − (k − 2.6)² − (t − 3)² + 5b   with k ∈ {0,…,6}, t ∈ [−1, 4], b ∈ {0, 1}, and
#   C0: t² + 2b ≤ 6.25      C1: 1 ≤ k + b ≤ 4.5      C2: s − t + 1 = 2.5      C3: free
# The file's order is t, k, s, b. The best is k = 4, b = 0, t = 2.5, s = 4: 25.79.
# With b = 1 it is k = 3, t = √4.25: 24.96.
PLANT_OPTIMUM, PLANT_POINT = 25.79, [2.5, 4.0, 4.0, 0.0]
PLANT = """\
g3 1 1 0	# problem plant
 4 4 1 1 1	# vars, constraints, objectives, ranges, eqns
 1 1	# nonlinear constraints, objectives
 0 0	# network constraints: nonlinear, linear
 1 2 1	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 1 0 0 0 1	# discrete variables: binary, integer, nonlinear (b,c,o)
 7 3	# nonzeros in Jacobian, gradients
 0 0	# max name lengths: constraints, variables
 0 0 0 0 1	# common exprs: b,c,o,c1,o1
S0 1 branch_priority
1 5
C0
o5
v0
s2
C1
n0
C2
l1
C3
n0
V4 1 5
1 1.0
n-2.6
O0 1
o16
o0
o5
v4
n2
o5
o1
v0
n3
n2
d1
0 0.5
x2
0 9.0
1 1.0
r
1 6.25
0 1.0 4.5
4 2.5
3
b
0 -1.0 4.0
0 0.0 6.0
3
0 0.0 1.0
k3
3
4
5
J0 2
0 0.0
3 2.0
J1 2
3 1.0
1 1.0
J2 2
0 -1.0
2 1.0
J3 1
0 1.0
G0 3
0 0.0
1 7.0
3 5.00
"""


def expression_file(expression, variables=2, nonlinear="0 2 0", discrete="0 0 0 0 0"):
    """A file that minimises a prefix expression, given as words, over free variables."""
    header = ["g3 1 1 0", f"{variables} 0 1 0 0", "0 1", "0 0", nonlinear, "0 0 0 1", discrete]
    header += ["0 0", "0 0", "0 0 0 0 0"]
    return "\n".join([*header, "O0 0", *expression.split(), "b", *["3"] * variables]) + "\n"


def as_binary(text, byte_order="<"):
    """The binary form of a text file that has no comments after its header."""
    lines = text.splitlines()
    lines[5] = f" 0 0 {1 if byte_order == '<' else 2} 1"
    data, segment = ("b" + "\n".join(lines[:10])[1:] + "\n").encode(), None
    for line in lines[10:]:
        segment = line[0] if line[0] in "CGJOSVbdkrx" else segment
        if line[0].isalpha() or segment in "rb":
            data, letter, words = data + line[0].encode(), line[0], line[1:].split()
            layout = {"n": "d", "s": "h"}.get(letter, "dd" if letter.isdigit() else "iii")
        else:
            words, layout = line.split(), "ii" if segment == "S" else "id"
        for kind, word in zip(layout, words, strict=False):
            if word[0].isalpha():
                data += struct.pack(byte_order + "i", len(word)) + word.encode()
            else:
                data += struct.pack(byte_order + kind, float(word) if kind == "d" else int(word))
    return data
