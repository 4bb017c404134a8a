"""Models in innovation form: their fit by prediction error, the choice of their structure, and their observers.

With q a delay of one sample, each state follows `A(q) y = B(q) u + L(q) loads + c + C(q) / D(q) e`, where e is white.
Modelling the noise is what keeps feedback and noisy sensors from biasing A and B.

It may import the modules of `models`, but not `validation`.
"""
