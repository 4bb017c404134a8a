"""The commands: their options, and the few lines that join each to the packages."""
