"""The verifier. It proves a design again from the file alone.

It imports the runtime and `lp`, and none of the designer's code.
"""
