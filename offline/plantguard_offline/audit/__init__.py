"""What the guard would have done with a plant's logs. Start at `auditor`.

It may import `spec` and `readers`, and nothing that makes a design.
"""
