"""What the logs do not show, and a design must still allow for: hostile commands, and loads that nobody measures.

`hostile` imports nothing of `models`, so any fit may use it. `reserve` works on a fitted model.
"""
