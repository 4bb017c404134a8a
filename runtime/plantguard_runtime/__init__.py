"""The trusted core: design file, detector, guard, emergency control and the real-time loop."""
