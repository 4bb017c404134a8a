"""From logs to a verified design: model set, terminal set, levels, export."""
