"""The auditory map, which turns one clip's frames into several *views* of how it is heard.

A view is one quantity, such as loudness or its modulation, for each frame and band. The distance
between two clips is a norm of the difference between their views. Each clip is mapped without
regard to the other, and that is what makes the result a true distance.

Start with ``map``. ``parameters`` has the constants, and ``stages`` has the formulas that all
versions share. docs/auditory.md gives the reason for each step.
"""
