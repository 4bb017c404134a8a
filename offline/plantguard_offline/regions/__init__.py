"""Designs for plants whose gain changes across the range. Start at `choice`.

One smooth, curved model is fitted to all the logs (`fit`). Each region is a linear model read off it,
with a bound that holds the noise, what the line leaves out, and how unsure the surface is (`local_model`).

It may import `search` and all below it, but not `designer`.
"""
